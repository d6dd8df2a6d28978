/** Whose a document is. */

import type { Document } from 'mongodb';
import { bson } from '../../../../../shared/engines/mongodb/bson.js';
import type { RoutedTable } from '../../../../imports/split/routing.js';
import { print } from '../../language/script.js';

/** How many references are followed to a collection that has the routing field. */
const MAX_HOPS = 5;

/** Gives each document as `{document, owners}`: the routing values that it has, or that its references lead to. */
export function withOwners(table: RoutedTable, passed: RoutedTable[] = []): Document[] {
  const wrapped = { $replaceWith: { document: '$$ROOT' } };
  if (table.routingColumn) {
    return [wrapped, { $set: { owners: { $setDifference: [valuesOf(table.routingColumn), [null]] } } }];
  }
  const paths = passed.length < MAX_HOPS ? table.paths.filter((path) => !passed.includes(path.table)) : [];
  const lookups = paths.flatMap(({ table: parent, columns }) => [
    { $set: { keys: withObjectIds(valuesOf(columns[0] as string)) } },
    {
      $lookup: {
        from: parent.name,
        localField: 'keys',
        foreignField: '_id',
        pipeline: [...withOwners(parent, [...passed, table]), { $project: { owners: 1 } }],
        as: 'parents',
      },
    },
    {
      $set: {
        owners: {
          $reduce: { input: '$parents.owners', initialValue: '$owners', in: { $setUnion: ['$$value', '$$this'] } },
        },
      },
    },
  ]);
  return [wrapped, { $set: { owners: [] } }, ...lookups, { $unset: ['keys', 'parents'] }];
}

function valuesOf(field: string): Document {
  const value = `$document.${field}`;
  return { $cond: [{ $isArray: value }, value, [{ $ifNull: [value, null] }]] };
}

/** Adds the ObjectIds that strings among the values spell, since applications often store a reference as text. */
export function withObjectIds(values: Document | string): Document {
  const spelled = { $convert: { input: '$$this', to: 'objectId', onError: '$$this' } };
  return { $setUnion: [values, { $map: { input: values, in: spelled } }] };
}

/** A value as people would name a tenant by it. */
export function textOf(value: unknown): string {
  const { ObjectId, Binary, Double, Decimal128 } = bson();
  if (value instanceof Binary && value.sub_type === Binary.SUBTYPE_UUID) return value.toUUID().toString();
  const printsItself =
    typeof value !== 'object' || [ObjectId, Double, Decimal128].some((type) => value instanceof type);
  return printsItself ? String(value) : print({ value }, false).slice('{"value":'.length, -1);
}

export function ownerAmong(owners: unknown[]): { value: string } | { reason: 'no_tenant' | 'several_tenants' } {
  const [value, other] = new Set(owners.map(textOf));
  if (value === undefined) return { reason: 'no_tenant' };
  return other === undefined ? { value } : { reason: 'several_tenants' };
}
