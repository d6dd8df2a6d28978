import { serialize } from 'pg-protocol';
import { ApiError } from '../../../../shared/errors.js';
import { partsOf } from '../../../../shared/raw-json.js';
import type { Session } from './session.js';
import type { Statement } from './statement.js';
import { type DataType, describeTypes } from './types.js';

/** PostgreSQL's own limit. */
const MAX_DIMENSIONS = 6;
const LONE_SURROGATE = /\p{Surrogate}/u;

/** The parameters as PostgreSQL's input text. What a JSON array or object means depends on its parameter's type. */
export async function encodeParameters(session: Session, { text, params }: Statement): Promise<(string | null)[]> {
  if (!params.some(isComposite)) return params.map(scalar);
  let typeIds: number[] = [];
  await session.exchange([serialize.parse({ text }), serialize.describe({ type: 'S' })], 'description', {
    onParameters(ids): void {
      typeIds = ids;
    },
  });
  const types = await describeTypes(session, typeIds);
  return params.map((json, index) => encode(json, types[index]));
}

function isComposite(json: string): boolean {
  return json[0] === '[' || json[0] === '{';
}

function encode(json: string, type: DataType | undefined): string | null {
  if (!isComposite(json)) return scalar(json);
  if (type?.isArray && json[0] === '[') return arrayLiteral(json, type, 1);
  // PostgreSQL would accept the JSON's own characters as the bytes.
  if (type?.kind === 'bytes')
    throw new ApiError('bad_request', 'params: send bytes as a hex string, like "\\\\x00ff".');
  return json;
}

/** A number keeps the digits that it was written with. */
function scalar(json: string): string | null {
  if (json === 'null') return null;
  if (json[0] !== '"') return json;
  const value: string = JSON.parse(json);
  if (LONE_SURROGATE.test(value)) {
    throw new ApiError('bad_request', 'params: a string holds half of a surrogate pair; send whole characters.');
  }
  return value;
}

function arrayLiteral(json: string, type: DataType, dimension: number): string {
  if (dimension > MAX_DIMENSIONS) {
    throw new ApiError('bad_request', `params: an array can have at most ${MAX_DIMENSIONS} dimensions.`);
  }
  const elements = partsOf(json).map((element) => {
    // Each element of a json[] is one document, even a string or an array.
    if (element[0] === '[' && type.kind !== 'json') return arrayLiteral(element, type, dimension + 1);
    const value = type.kind === 'json' && element !== 'null' ? element : encode(element, type);
    return value === null ? 'NULL' : `"${value.replace(/["\\]/g, '\\$&')}"`;
  });
  return `{${elements.join(',')}}`;
}
