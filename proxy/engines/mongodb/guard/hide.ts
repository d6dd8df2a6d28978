/** What a client is not to learn: Tenantry's own collections, and where its server is. */
import { edit, elementsOf, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import type { Command } from '../../../../shared/engines/mongodb/messages.js';
import { OWN_PREFIX } from '../../../../shared/engines/mongodb/own-collection.js';
import type { Reach } from './reach.js';

const HOST = 'tenantry';
const NOT_OWN = { $not: { $regex: `^${OWN_PREFIX}` } };

export function hideInCommand(command: Command, { source }: Reach): Command {
  if (command.name === 'listCollections') {
    const given = command.fields.get('filter')?.document;
    return command.with({ filter: { $and: [given ?? {}, { name: NOT_OWN }] } });
  }
  if (command.name !== 'aggregate') return command;
  if (source === '$collStats' || source === '$indexStats') return afterSource(command, { $set: { host: HOST } });
  const watchesDatabase = source === '$changeStream' && command.subject.string === undefined;
  return watchesDatabase ? afterSource(command, { $match: { 'ns.coll': NOT_OWN } }) : command;
}

export function isExplained({ name, fields }: Command): boolean {
  return name === 'explain' || fields.get('explain')?.isSet === true;
}

export function hideInExplanation(reply: Buffer): Buffer {
  const info = fieldsOf(reply).get('serverInfo')?.document;
  return info ? edit(reply, { serverInfo: edit(info, { host: HOST, port: 0 }) }) : reply;
}

function afterSource(command: Command, stage: object): Command {
  const [source, ...rest] = elementsOf(command.fields.get('pipeline')?.document as Buffer);
  return command.with({ pipeline: [source, stage, ...rest] });
}
