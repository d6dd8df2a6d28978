/**
 * A notification bears the process id of a backend. So a pooled client first notifies a channel of the proxy's, in the
 * same transaction, that the backend is now its own. The server's queue keeps the order, in every process and node.
 */
import { LRUCache } from 'lru-cache';

export const SENDER_CHANNEL = 'tenantry:sender';
export const LISTEN_FOR_SENDERS = `LISTEN "${SENDER_CHANNEL}"`;
export const WITHDRAWAL = `NOTIFY "${SENDER_CHANNEL}"`;

export function announcement(pid: number): string {
  return `NOTIFY "${SENDER_CHANNEL}", '${pid}'`;
}

/** Given the body of a NotificationResponse. */
export function channelOf(notification: Buffer): string {
  return notification.toString('latin1', 4, notification.indexOf(0, 4));
}

/** Which client each backend notifies for, as one listening backend has heard it. */
export class Senders {
  /** A backend that is closed withdraws nothing, so the oldest must go. */
  readonly #clients = new LRUCache<number, number>({ max: 256 });

  /** Writes the client's process id into a notification's body. False for one that is the proxy's own. */
  attribute(notification: Buffer): boolean {
    const backend = notification.readInt32BE();
    if (channelOf(notification) !== SENDER_CHANNEL) {
      notification.writeInt32BE(this.#clients.get(backend) ?? backend);
      return true;
    }
    const client = notification.toString('latin1', SENDER_CHANNEL.length + 5, notification.length - 1);
    if (/^\d{1,10}$/.test(client) && Number(client) < 2 ** 31) this.#clients.set(backend, Number(client));
    else this.#clients.delete(backend);
    return false;
  }
}
