/** Reads the bodies of routines and DO blocks, which the scan of a statement sees only as strings. All is latin1. */
import { Lexer } from './lexer.js';

const BEYOND_GRANTS =
  /(?<![\w"])(execute|alter\s+(role|user|group|default)|create\s+(or|function|procedure)|do(?!\s+(nothing|update)\b))\b/i;
const HINT_OF_IT = /\b(execute|alter|create|do)\b/i;

/** What a string token says. Undefined when it has escapes or goes on in another line. */
export function contentOf({ bytes, start, end }: Lexer): string | undefined {
  const source = bytes.toString('latin1', start, end);
  if (source.startsWith('$')) {
    const tag = source.indexOf('$', 1) + 1;
    return source.slice(tag, -tag);
  }
  const inner = source.slice(1, -1);
  const plain = source.startsWith("'") && !/['\\]/.test(inner.replaceAll("''", ''));
  return plain ? inner.replaceAll("''", "'") : undefined;
}

/** The code in a DO or CREATE statement: its strings, one after another. */
export function codeIn(statement: string): string {
  const lexer = lexerOf(statement);
  let code = '';
  while (lexer.next() !== 'end') {
    if (lexer.token === 'string') code += `${contentOf(lexer) ?? statement.slice(lexer.start + 2, lexer.end - 1)}\n;`;
  }
  return code;
}

/** `code` with no comments and every string empty. Undefined when a setting decides where its strings end. */
export function withoutStrings(code: string): string | undefined {
  const lexer = lexerOf(code);
  let bare = '';
  for (let end = 0; lexer.next() !== 'end'; end = lexer.end) {
    if (lexer.start > end) bare += ' ';
    bare += lexer.token === 'string' ? "''" : code.slice(lexer.start, lexer.end);
  }
  return lexer.dependsOnStringSyntax ? undefined : bare;
}

/** Whether `body` could run what no grant stops a role from, such as ALTER ROLE on itself, or run unseen SQL. */
export function mayReachBeyondGrants(body: string | undefined): boolean {
  if (body === undefined) return true;
  const bare = withoutStrings(body);
  return bare === undefined ? HINT_OF_IT.test(body) : BEYOND_GRANTS.test(bare);
}

function lexerOf(text: string): Lexer {
  return new Lexer(Buffer.from(text, 'latin1'));
}
