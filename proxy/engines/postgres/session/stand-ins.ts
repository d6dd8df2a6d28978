/** Statements that need more rights than a client has, and for which another runs. */
import type { Backend } from '../backend/backend.js';
import type { Reply } from '../backend/replies.js';
import type { Sql } from '../sql/sql.js';
import { cstring, message } from '../wire/encode.js';

const TAGS = new Map([
  ['TRUNCATE', message('C', cstring('TRUNCATE TABLE'))],
  ['CREATE EXTENSION', message('C', cstring('CREATE EXTENSION'))],
]);

/** The text with statements of that kind replaced, if `standInFor` gives one for any. */
export function replaceStatements(
  { text, facts }: Sql,
  wanted: string,
  standInFor: (statement: string) => string | undefined,
): string | undefined {
  let replaced = '';
  let copied = 0;
  for (const { kind, start, end } of facts.statements) {
    const standIn = kind === wanted ? standInFor(text.slice(start, end)) : undefined;
    if (!standIn) continue;
    replaced += text.slice(copied, start) + standIn;
    copied = end;
  }
  return copied > 0 ? replaced + text.slice(copied) : undefined;
}

/** Gives the client the command tags of what it sent. */
export function tagAsSent(backend: Backend, reply: Reply, sql: Sql): void {
  reply.onEachStatement(sql, ({ kind }) => {
    const tag = TAGS.get(kind);
    if (tag) backend.user?.output?.add(tag);
    return !tag;
  });
}
