import { getHeapStatistics } from 'node:v8';
import { Refusal } from '../../shared/errors.js';
import { sum } from '../capacity/divide.js';
import type { RouteClients } from './route-clients.js';
import type { ClientSession } from './session.js';

const CHECK_EVERY_MS = 100;
const TOO_MUCH = new Refusal(
  'limit-exceeded',
  "terminating connection: this database's clients hold too much of the proxy's memory",
  'Close prepared statements that are no longer needed, and pass large values as parameters or with COPY.',
);

/**
 * Each client's limits, times the number of clients, exceed any memory. So when all together hold more than
 * `limitBytes`, the largest clients of the database that holds most are ended. Returns the way to stop.
 */
export function guardMemory(routes: ReadonlyMap<string, RouteClients>, limitBytes: number): () => void {
  const timer = setInterval(() => {
    // Far cheaper than asking each client, and nearly always enough.
    const { used_heap_size, external_memory } = getHeapStatistics();
    if (used_heap_size + external_memory > limitBytes) evict([...routes.values()].map(weigh), limitBytes);
  }, CHECK_EVERY_MS).unref();
  return () => clearInterval(timer);
}

interface Holding {
  bytes: number;
  clients: { session: ClientSession; bytes: number }[];
}

function weigh(route: RouteClients): Holding {
  const clients = [...route.clients].flatMap(({ session }) => (session ? { session, bytes: session.heldBytes } : []));
  return { bytes: sum(clients, ({ bytes }) => bytes), clients };
}

function evict(holdings: Holding[], limitBytes: number): void {
  let excess = sum(holdings, ({ bytes }) => bytes) - limitBytes;
  while (excess > 0) {
    const largest = holdings.reduce((a, b) => (b.bytes > a.bytes ? b : a));
    const client = largest.clients.sort((a, b) => a.bytes - b.bytes).pop();
    if (!client) return;
    client.session.end(TOO_MUCH);
    largest.bytes -= client.bytes;
    excess -= client.bytes;
  }
}
