/**
 * How the proxy tells a workspace's triggers who its client is. The mark is the text of a prepared statement that holds
 * only a comment: unlike a setting, that takes no snapshot, and outlasts a rollback and RESET ALL.
 */
export const MARK_STATEMENT = 'tenantry:client';
/** Tells the log that a message has come this far. */
export const ANCHOR = 'CALL _tenantry.anchor()';

export interface ClientMark {
  client: string;
  /** How many statements the client sent before this message. */
  at: number;
  /** What it has lately had values from, each with the number of the last statement that did. The latest is last. */
  reads: [source: string, at: number][];
  /** If the message succeeds, the proxy says so in the log. */
  confirmed: boolean;
}

export function markText(mark: ClientMark): string {
  return `-- ${Buffer.from(JSON.stringify(mark)).toString('base64')}`;
}

export function markJson(text: string): string {
  return Buffer.from(text.slice(3), 'base64').toString();
}
