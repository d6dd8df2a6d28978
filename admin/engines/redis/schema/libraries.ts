/** A Redis schema is a set of function libraries. A step loads or deletes one, and so is safe to repeat. */
import { isUtf8 } from 'node:buffer';
import type { Step, StoredShape } from '../../../../shared/catalog/tables/blueprints.js';
import { splitWords } from '../../../../shared/engines/redis/requests.js';
import { VERSION_LIBRARY } from '../../../../shared/engines/redis/roles.js';
import { ApiError, codeOf } from '../../../../shared/errors.js';
import type { Client, Command } from '../protocol/client.js';
import { encodeString, payloadOf } from '../protocol/encodings.js';
import { LIBRARY } from '../protocol/rdb.js';

/** Redis 7.0's, which every later server reads. */
const RDB_VERSION = 10;

/** Their code, by name. */
export type Libraries = Map<string, string>;

export async function readLibraries(client: Client): Promise<Libraries> {
  const listed = await client.callForBytes<Buffer[][]>('FUNCTION', 'LIST', 'WITHCODE');
  return new Map(
    listed.map((fields) => {
      const [name, code] = [String(fields[1]), fields.at(-1) as Buffer];
      if (isUtf8(code) && !code.includes(0)) return [name, code.toString()];
      throw new ApiError(
        'conflict',
        `Library ${name} is not UTF-8 text; load it again with such bytes written as \\ddd.`,
      );
    }),
  );
}

/** Replaces all libraries with these, or changes nothing. */
export function installing(libraries: (string | Buffer)[]): Command {
  const [, ...body] = libraries.flatMap((code) => [Buffer.of(LIBRARY), encodeString(Buffer.from(code))]);
  return body[0] ? ['FUNCTION', 'RESTORE', payloadOf(LIBRARY, body, RDB_VERSION), 'FLUSH'] : ['FUNCTION', 'FLUSH'];
}

export async function install(client: Client, libraries: Libraries): Promise<void> {
  const command = installing([...libraries.values()]);
  await client.call(...command).catch(async (error: unknown) => {
    if (codeOf(error) !== 'OOM') throw error;
    // A full database must still get its version, which may be the one that gives it more room.
    const [, limit = 0] = await client.call<string[]>('CONFIG', 'GET', 'maxmemory');
    await client.callAll([['CONFIG', 'SET', 'maxmemory', 0], command, ['CONFIG', 'SET', 'maxmemory', limit]]);
  });
}

export function shapeOf(libraries: Libraries): StoredShape {
  const own = [...libraries].filter(([name]) => name !== VERSION_LIBRARY).sort(([a], [b]) => (a < b ? -1 : 1));
  return { major: 0, parts: Object.fromEntries(own.map(([name, code]) => [labelOf(name), code])) };
}

export function labelOf(name: string): string {
  return `library ${name}`;
}

export function statementFor(name: string, code: string | undefined): string {
  return code === undefined ? `FUNCTION DELETE ${name}` : `FUNCTION LOAD REPLACE ${code}`;
}

export function stepFor(sql: string): Step {
  return { sql, kind: 'schema', settings: {} };
}

/** Undefined unless it is a step. The code follows as it is, or is quoted as in valkey-cli. */
export function readStatement(statement: string): { name: string; code?: string } | undefined {
  const deleted = /^\s*FUNCTION\s+DELETE\s+(\w+)\s*$/i.exec(statement)?.[1];
  const given = /^\s*FUNCTION\s+LOAD\s+(?:REPLACE\s+)?(.*)$/is.exec(statement)?.[1] ?? '';
  const code = /^["']/.test(given) ? unquote(given) : given;
  const name = deleted ?? libraryName(code);
  if (!name || name === VERSION_LIBRARY) return undefined;
  return deleted ? { name } : { name, code };
}

export function libraryName(code: string): string | undefined {
  return /^#!.*?\sname=["']?(\w+)/i.exec(code)?.[1];
}

function unquote(text: string): string {
  try {
    const [word = '', ...more] = splitWords(Buffer.from(text).toString('latin1'));
    return more.length > 0 ? '' : Buffer.from(word, 'latin1').toString();
  } catch {
    return '';
  }
}

export function applyStatements(libraries: Libraries, statements: string[]): Libraries {
  for (const { name, code } of statements.flatMap((statement) => readStatement(statement) ?? [])) {
    if (code === undefined) libraries.delete(name);
    else libraries.set(name, code);
  }
  return libraries;
}
