import { sql } from 'kysely';
import type { Catalog } from '../../../../../shared/catalog/catalog.js';
import { withoutStrings } from '../../../../../shared/engines/postgres/sql/bodies.js';
import { namesIn, outline, wordsOf } from '../statements/words.js';
import { bodyOf, writesOfBlock } from './block.js';

const DEFINITION = String.raw`^create\s+(or\s+replace\s+)?(function|procedure)\s`;
const WRITING_WORDS = /\b(insert\s+into|update\s[^;]+\sset|delete\s+from|merge\s+into)\b/i;

interface Code {
  /** Those of the routines that it calls among them. */
  names: string[];
  writes: boolean;
  reads: boolean;
  returnsValues: boolean;
  commits: boolean;
}

/** What a workspace's routines may do, going by the statements that made them. They may have been dropped since. */
export class Routines {
  readonly #definitions = new Map<string, string[]>();
  readonly #code = new Map<string, Code>();

  static async of(catalog: Catalog, workspaceId: string): Promise<Routines> {
    const definitions = await catalog
      .selectFrom('workspace_changes')
      .select('statement')
      .where('workspace_id', '=', workspaceId)
      .where(sql<boolean>`statement ~* '^create'`)
      .where(sql<boolean>`statement ~* ${DEFINITION}`)
      .execute();
    const routines = new Routines();
    for (const { statement } of definitions) routines.learn(statement);
    return routines;
  }

  learn(statement: string): void {
    if (!new RegExp(DEFINITION, 'i').test(statement)) return;
    let name = '';
    for (const { token, text } of wordsOf(statement)) {
      if (token === '(') break;
      name = text;
    }
    this.#definitions.set(name, [...(this.#definitions.get(name) ?? []), statement]);
  }

  /** Whether a DO block, a CALL or a query would write if it met rows. */
  mayWrite(statement: string): boolean {
    return this.#reached(this.#read(statement)).some(({ writes }) => writes);
  }

  /** Whether a DO block or a CALL would commit if it met rows. */
  mayCommit(statement: string): boolean {
    return (
      /^(do|call) /.test(outline(statement)) && this.#reached(this.#read(statement)).some(({ commits }) => commits)
    );
  }

  /** Whether what a routine returns may come from a table. */
  returnsRows(name: string): boolean {
    return this.#named(name).some((code) => code.returnsValues && this.#reached(code).some(({ reads }) => reads));
  }

  /** In a statement's own code, and in the routines that it may reach. */
  namesBehind(statement: string): string[] {
    return [...new Set(this.#reached(this.#read(statement)).flatMap(({ names }) => names))];
  }

  #reached(first: Code): Code[] {
    const reached = new Set([first]);
    for (const { names } of reached) for (const code of names.flatMap((name) => this.#named(name))) reached.add(code);
    return [...reached];
  }

  #named(name: string): Code[] {
    return this.#definitions.get(name)?.map((statement) => this.#read(statement)) ?? [];
  }

  #read(statement: string): Code {
    const code = this.#code.get(statement) ?? readCode(statement);
    this.#code.set(statement, code);
    return code;
  }
}

function readCode(statement: string): Code {
  const form = outline(statement);
  const body = /^(do|create) /.test(form) ? bodyOf(statement) : '';
  const names = [...new Set([...namesIn(statement), ...namesIn(body)])];
  const hidesSql = /\bbegin atomic\b/.test(form) || (body !== '' && names.includes('execute'));
  const isProcedure = /^create (or replace )?procedure /.test(form);
  return {
    names,
    writes:
      names.includes('setval') ||
      (body !== '' && writesOfBlock(statement).length > 0) ||
      (hidesSql && WRITING_WORDS.test(statement)),
    reads: names.some((name) => /^(from|returning|execute)$/.test(name)),
    commits: names.includes('commit') && /\bcommit( and (no )?chain)? ?;/i.test(withoutStrings(body) ?? ''),
    returnsValues: isProcedure ? names.some((name) => /^(in)?out$/.test(name)) : !/\breturns void\b/.test(form),
  };
}
