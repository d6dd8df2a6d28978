import type { Document } from 'mongodb';
import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import { outlineOf } from '../../language/outline.js';
import { commandsIn } from './checks.js';

type Conditions = [holds: unknown, warning: string][];

/** What each pending change would do to a tenant that has documents and traffic, in the same order. */
export function warningsOf(queue: Change[]): string[][] {
  // No tenant can have documents in these yet.
  const fresh = new Set<string>();
  return queue.map(({ statement, facts }) => {
    const losses = (facts.dropped ?? [])
      .filter(({ type }) => type === 'collection')
      .map(({ identity }) => `Loses data: drops collection ${identity} with all that it holds.`);
    const others = commandsIn(statement).flatMap((command) => {
      const { name, kind, collection } = outlineOf(command);
      if (name === 'create') fresh.add(collection);
      if (name === 'renameCollection' && fresh.delete(collection)) fresh.add(command.to);
      else if (!fresh.has(collection)) {
        const conditions = kind === 'data' ? ofWrite(command, collection) : ofSchemaChange(command, collection);
        return conditions.flatMap(([holds, warning]) => (holds ? warning : []));
      }
      return [];
    });
    return [...new Set([...losses, ...others])];
  });
}

function ofWrite(command: Document, collection: string): Conditions {
  const { name, stage } = outlineOf(command);
  const change = command.updates?.[0]?.u ?? (name === 'findAndModify' ? command.update : undefined);
  const removes = [change].flat().some((each) => each?.$unset || each?.$project);
  return [
    [name === 'delete' || command.remove, 'Loses data: deletes documents on every tenant.'],
    [removes, `Loses data: removes fields from documents of ${collection}.`],
    [stage === '$out', `Loses data: replaces all documents of ${collection}.`],
    [
      stage === '$merge',
      `May lose data: it overwrites what clients write to the same fields of ${collection} while it runs.`,
    ],
  ];
}

function ofSchemaChange(command: Document, collection: string): Conditions {
  const index = command.indexes?.[0] ?? command.index;
  const expiry = index?.expireAfterSeconds ?? command.expireAfterSeconds ?? 'off';
  const caps = 'convertToCapped' in command || 'cappedSize' in command || 'cappedMax' in command;
  const validates = Object.keys(command.validator ?? {}).length > 0 && command.validationAction !== 'warn';
  return [
    [expiry !== 'off', `May lose data: documents of ${collection} that are over ${expiry} seconds old are deleted.`],
    [caps, `May lose data: the oldest documents of ${collection} are deleted to keep it within its cap.`],
    [
      'convertToCapped' in command,
      `Rewrites collection ${collection} without its indexes, under a lock that blocks writes.`,
    ],
    [index?.unique, `Fails on a tenant that has duplicates in ${collection}, or two documents without these fields.`],
    [
      validates,
      `Documents that tenants have in ${collection} are not checked. Unless validationLevel is moderate, those that do not pass can no longer be updated.`,
    ],
    ['renameCollection' in command, `Clients that still use the name ${collection} will find nothing there.`],
  ];
}
