import type { Command } from '../../../shared/engines/redis/commands.js';
import type { Request } from '../../../shared/engines/redis/requests.js';
import { decode } from '../../../shared/engines/redis/resp.js';

const CONFIRMATION = /^[*>]3\r\n\$\d+\r\n([ps]?)(un)?subscribe\r\n/;
const MESSAGE = /^(>|\*[34]\r\n\$\d\r\n[ps]?message\r\n)/;

/** What one client is subscribed to, as its server has confirmed it. */
export class Subscriptions {
  /** By the prefix of their commands: channels, patterns and shard channels. */
  readonly names = { '': new Set<string>(), p: new Set<string>(), s: new Set<string>() };
  bytes = 0;
  /** Confirmations that the command under way has yet to bring. */
  awaited = 0;

  get any(): boolean {
    return this.names[''].size + this.names.p.size + this.names.s.size > 0;
  }

  /** No other command may be under way. Each name is confirmed, and an UNSUBSCRIBE that names none confirms them all. */
  expect({ name }: Command, request: Request): void {
    const prefix = /^([ps]?)(un)?subscribe$/.exec(name)?.[1] as keyof Subscriptions['names'];
    this.awaited = request.count - 1 || this.names[prefix].size;
  }

  /** Whether it is a reply. Of a command's confirmations, only the last is. */
  read(message: Buffer): boolean {
    const start = message.toString('latin1', 0, 32);
    const [confirms, prefix, leaves] = CONFIRMATION.exec(start) ?? [];
    if (!confirms) return !MESSAGE.test(start);
    const names = this.names[prefix as keyof Subscriptions['names']];
    const name = (decode(message) as [string, string | null])[1];
    if (name !== null && leaves && names.delete(name)) this.bytes -= name.length + 64;
    else if (name !== null && !leaves && !names.has(name)) {
      names.add(name);
      this.bytes += name.length + 64;
    }
    return --this.awaited <= 0;
  }

  /** Commands that make them again, each with one confirmation. */
  get replay(): string[][] {
    return Object.entries(this.names).flatMap(([prefix, names]) =>
      [...names].map((name) => [`${prefix}subscribe`, name]),
    );
  }
}
