import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Value } from '../../../shared/engines/redis/resp.js';

const SCRIPT_BYTES = 4 << 20;

/** What clients have put into a server that neither a replica nor a restarted process has. */
export class VolatileState {
  /** The keyspace events that they have asked for. */
  events = '';
  /** By SHA-1. Empty where the server would not show it. */
  readonly scripts = new LRUCache<string, string>({
    maxSize: SCRIPT_BYTES,
    sizeCalculation: (body) => body.length + 100,
  });

  rememberScript(body: string): void {
    if (body.length < SCRIPT_BYTES) this.scripts.set(hash('sha1', Buffer.from(body, 'latin1')), body);
  }

  /** For one that may have been loaded through another proxy. Only Valkey can show it. */
  learnScript(sha: string, ask: (words: string[]) => Promise<Value>): void {
    if (this.scripts.get(sha) !== undefined) return;
    this.scripts.set(sha, '');
    ask(['SCRIPT', 'SHOW', sha]).then(
      (body) => this.scripts.set(sha, String(body)),
      (error: Error) => error.message.startsWith('NOSCRIPT') && this.scripts.delete(sha),
    );
  }
}
