/** Reads `collections: [{name, validator?, options?, indexes?}]`. */

import type { Document } from 'bson';
import { z } from 'zod';
import { validate } from '../../../http/input.js';
import { indexOf } from '../language/methods.js';
import { readJson } from '../language/script.js';
import { documentOf, isDocument } from '../language/values.js';
import type { Collection } from '../schema/shape.js';

const MAX_COLLECTIONS = 2_000;
/** The server's own limit. */
const MAX_INDEXES = 64;
const OF_JSON_SCHEMA = ['bsonType', 'properties', 'required'];

const document = z.custom<Document>(isDocument, 'must be an object');
const fieldNames = z
  .array(z.string().trim().min(1))
  .min(1)
  .transform((names) => documentOf(names.map((name) => [name, 1])));
const key = z.union(
  [
    z
      .string()
      .transform((name) => [name])
      .pipe(fieldNames),
    fieldNames,
    document.refine((given) => Object.keys(given).length > 0, 'must name a field'),
  ],
  {
    error: 'must be a key such as {"email": 1}, or the names of its fields',
  },
);

/** As `listIndexes` gives it, as `createIndex` takes it, or only its key. */
const index = z
  .unknown()
  .transform((given) => {
    const { key, keys = key, fields = keys, options, ...rest } = isDocument(given) ? given : ({} as Document);
    const isKeyAlone = fields === undefined || typeof fields === 'number';
    return isKeyAlone ? { key: given, options: {} } : { key: fields, options: { ...rest, ...options } };
  })
  .pipe(z.object({ key, options: z.any() }))
  .transform(({ key, options }) => indexOf(key, options));

const collection = z
  .strictObject({
    name: z
      .string()
      .trim()
      .min(1)
      .max(200)
      .regex(/^[^\0]*$/, 'must not hold a NUL character'),
    validator: document.nullish(),
    options: document.nullish(),
    indexes: z.array(index).max(MAX_INDEXES).nullish(),
  })
  .transform(({ name, validator, options, indexes }): Collection => {
    // As a query, a bare JSON Schema would let no document in.
    const isBare = validator?.bsonType === 'object' || OF_JSON_SCHEMA.filter((word) => validator?.[word]).length > 1;
    const all = { ...options, ...(validator && { validator: isBare ? { $jsonSchema: validator } : validator }) };
    return { name, type: 'collection', options: all, indexes: (indexes ?? []).filter((each) => each.name !== '_id_') };
  });

export function readCollectionFields(json: string): Collection[] {
  const fields = z.object({ collections: z.array(collection).min(1).max(MAX_COLLECTIONS) });
  return validate(fields, { collections: readJson(json, 'collections') }, { abortEarly: true }).collections;
}
