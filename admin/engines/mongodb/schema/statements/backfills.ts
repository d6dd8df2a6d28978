import type { Document } from 'mongodb';
import type { Change, SchemaObject, StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Backfills, Sources } from '../../../../engine/schema.js';
import { collectionsIn, outlineOf, wideStatementOf } from '../../language/outline.js';
import { isDocument } from '../../language/values.js';
import { namesIn } from '../shape.js';
import { commandsIn } from './checks.js';

/**
 * A new field needs no schema change. So a backfill is known by what follows it: it sets a field in many documents,
 * and a pending validator or index names that field. Or it is a pipeline between a pending collection and an older one.
 */
export function backfills(shape: StoredShape | null, queue: Change[]): Backfills {
  const deployed = new Set(namesIn(shape).keys());
  const created = new Set<string>();
  const fields = new Map<string, string[]>();
  for (const command of queue.flatMap(({ kind, statement }) => (kind === 'schema' ? commandsIn(statement) : []))) {
    const { name, collection } = outlineOf(command);
    if (name === 'create') created.add(collection);
    if (name === 'renameCollection') (deployed.has(collection) ? deployed : created).add(command.to);
    const named = [...fieldsOf(command.validator), ...fieldsOf(command.indexes?.[0]?.key)];
    fields.set(collection, [...(fields.get(collection) ?? []), ...named]);
  }
  const isBackfill = (command: Document): boolean => {
    const { stage, collection } = outlineOf(command);
    const all = [collection, ...collectionsIn(command)];
    if (stage && all.some((name) => created.has(name)) && all.some((name) => deployed.has(name))) return true;
    const written = fieldsOf(stage ? command.pipeline : wideStatementOf(command)?.u);
    return deployed.has(collection) && written.some((field) => fields.get(collection)?.includes(field));
  };
  return {
    pendingNames: [...new Set([...created, ...[...fields.values()].flat()].map((name) => name.toLowerCase()))],
    writesToDeployedTable: ({ facts }) => facts.tables?.some((name) => deployed.has(name)) ?? true,
    includes: ({ statement }) => commandsIn(statement).some(isBackfill),
  };
}

/** Documents could also be read under an earlier name, or through a view. */
export function sourcesOf(dropped: SchemaObject[], schema: string[]): Sources {
  const names = new Set(dropped.map(({ identity }) => identity));
  const commands = schema.flatMap(commandsIn);
  for (let known = 0; known < names.size; ) {
    known = names.size;
    for (const command of commands) {
      if (collectionsIn(command).some((name) => names.has(name))) names.add(outlineOf(command).collection);
    }
  }
  return { names: [...names].map((name) => name.toLowerCase()), tables: [], readsWholeRows: '' };
}

/** The top-level fields that a validator, an index's key, an update or a pipeline names. */
function fieldsOf(value: unknown): string[] {
  if (Array.isArray(value)) return value.flatMap(fieldsOf);
  if (!isDocument(value)) return [];
  return Object.entries(value).flatMap(([key, inner]) => {
    if (key === '$jsonSchema')
      return [...Object.keys(inner?.properties ?? {}), ...[inner?.required ?? []].flat().map(String)];
    if (key === '$rename') return Object.values(inner ?? {}).map(String);
    return key.startsWith('$') ? fieldsOf(inner) : key.replace(/\..*/s, '');
  });
}
