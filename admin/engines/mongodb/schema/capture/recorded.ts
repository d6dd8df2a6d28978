import type { Document } from 'mongodb';
import type { CommandContext } from '../../../../../shared/engines/mongodb/capture.js';
import { ApiError } from '../../../../../shared/errors.js';
import { LISTS, outlineOf } from '../../language/outline.js';
import { readJson } from '../../language/script.js';

interface Sent {
  command: Document;
  /** One that failed may still have made its collection. */
  ran: boolean;
}

/** What a recorded command did, as commands on one collection each, without the statements that failed. */
export function commandsOf(statement: string, { failed = [] }: CommandContext): Sent[] {
  const command = read(statement);
  const ran = (_: unknown, at: number): boolean =>
    command.ordered === false ? !failed.includes(at) : at < (failed[0] ?? Number.POSITIVE_INFINITY);
  if ('bulkWrite' in command) {
    const collections = (command.nsInfo ?? []).map(({ ns }: Document) => ns.slice(ns.indexOf('.') + 1));
    if (!command.ops) return collections.map((name: string) => ({ command: { update: name }, ran: true }));
    return command.ops.map((op: Document, at: number) => ({
      command: commandOf(op, collections, command.let),
      ran: ran(op, at),
    }));
  }
  const list = LISTS[outlineOf(command).name];
  if (!list || !command[list] || failed.length === 0) return [{ command, ran: true }];
  const done = command[list].filter(ran);
  return [done.length > 0 ? { command: { ...command, [list]: done }, ran: true } : { command, ran: false }];
}

/** Of one that holds what no step can, such as a field that is given twice, only the start is kept. */
function read(statement: string): Document {
  try {
    return readJson(statement) as Document;
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    return JSON.parse(`${/^\{"\w+":(?:"(?:[^"\\]|\\.)*"|\d+)/.exec(statement)?.[0] ?? '{'}}`);
  }
}

function commandOf(op: Document, collections: string[], variables: unknown): Document {
  const { insert, update, delete: from, document, filter: q, updateMods: u, multi, constants: c, ...rest } = op;
  if (insert !== undefined) return { insert: collections[insert], documents: [document] };
  if (update !== undefined)
    return { update: collections[update], updates: [{ q, u, c, multi, ...rest }], let: variables };
  return { delete: collections[from], deletes: [{ q, limit: multi ? 0 : 1, ...rest }], let: variables };
}
