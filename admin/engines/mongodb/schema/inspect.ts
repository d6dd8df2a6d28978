import type { Document } from 'mongodb';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { Table } from '../../../engine/tables.js';
import type { Services } from '../../../services.js';
import { print } from '../language/script.js';
import { withDatabase } from '../servers/connections.js';
import { type Collection, commandsFor, readCollections } from './shape.js';

function read(services: Services, database: PlacedDatabase): Promise<Collection[]> {
  return withDatabase(services, database, 'owner', (db) => readCollections(db));
}

export async function readStatements(services: Services, database: PlacedDatabase): Promise<string[]> {
  return (await read(services, database)).flatMap(commandsFor).map((command) => print(command));
}

export async function readTables(services: Services, database: PlacedDatabase): Promise<Table[]> {
  return (await read(services, database)).map(({ name, type, options, indexes }) => ({
    name,
    schema: database.name,
    type,
    definition: print({ create: name, ...options }),
    columns: columnsOf(options.validator?.$jsonSchema, type === 'collection'),
    indexes: indexes.map((index) => ({
      name: index.name,
      columns: Object.keys(index.key).flatMap((field) =>
        field === '_fts' ? Object.keys(index.weights) : field === '_ftsx' ? [] : field,
      ),
      unique: Boolean(index.unique),
      definition: print({ createIndexes: name, indexes: [index] }),
    })),
  }));
}

/** The fields that a validator declares. */
function columnsOf({ properties = {}, required = [] }: Document = {}, hasKey: boolean): Table['columns'] {
  const names = new Set<string>([...(hasKey ? ['_id'] : []), ...Object.keys(properties), ...required]);
  return [...names].map((name) => {
    const {
      bsonType,
      type = bsonType ?? 'any',
      title: _title,
      description: _description,
      ...rules
    } = properties[name] ?? {};
    const types: string[] = [type].flat();
    return {
      name,
      type: types.join(' | '),
      nullable: name !== '_id' && (!required.includes(name) || types.includes('null')),
      default: null,
      primary_key: name === '_id',
      auto_increment: false,
      generated: null,
      check: Object.keys(rules).length > 0 ? print(rules, false) : null,
      references: null,
    };
  });
}
