import { once } from 'node:events';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import type { SqlFacts } from './facts.js';
import { scanSql } from './scan.js';

/** Text dense with tokens takes tens of milliseconds a megabyte, which other clients should not wait for. */
export const SCAN_ASIDE_BYTES = 1024 * 1024;

let queue: Promise<unknown> = Promise.resolve();

/** `scanSql` on another thread, one text at a time. The buffer must stay unchanged until this settles. */
export function scanSqlAside(text: Buffer, start: number, end: number): Promise<SqlFacts> {
  const facts = queue.then(async () => {
    const sqlToScan = new Uint8Array(text.subarray(start, end)).buffer;
    const worker = new Worker(new URL(import.meta.url), { workerData: { sqlToScan }, transferList: [sqlToScan] });
    const [result] = await once(worker, 'message');
    return result as SqlFacts;
  });
  queue = facts.catch(() => {});
  return facts;
}

if (!isMainThread && workerData?.sqlToScan) {
  const text = Buffer.from(workerData.sqlToScan);
  parentPort?.postMessage(scanSql(text, 0, text.length));
}
