import { rootCertificates, type TLSSocket } from 'node:tls';
import pg from 'pg';
import { messageOf } from '../../shared/errors.js';
import { type Verdict, warn } from './finding.js';

const PATIENCE_MS = 10_000;
const DAY_MS = 86_400_000;
const RENEW_WITHIN_DAYS = 14;

/** Logs in and queries as an application would, with the certificate verified in full. */
export async function checkWire(connectionString: string, ca: string): Promise<Verdict> {
  const url = new URL(connectionString);
  url.search = '';
  const client = new pg.Client({
    connectionString: url.href,
    ssl: { ca: [ca, ...rootCertificates] },
    connectionTimeoutMillis: PATIENCE_MS,
    query_timeout: PATIENCE_MS,
  }).on('error', () => {});
  try {
    await client.connect();
    await client.query('SELECT 1');
    const { valid_to } = (client.connection.stream as TLSSocket).getPeerCertificate();
    const days = Math.floor((Date.parse(valid_to) - Date.now()) / DAY_MS);
    const detail = `${url.host} answers a query; its certificate is good for ${days} days`;
    return days < RENEW_WITHIN_DAYS ? warn(`${detail}, so renew it`) : detail;
  } catch (error) {
    throw new Error(`${url.host}: ${messageOf(error)}`);
  } finally {
    client.connection.stream.destroy();
  }
}
