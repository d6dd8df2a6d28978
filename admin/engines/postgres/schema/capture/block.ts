import { namesIn, wordsOf } from '../statements/words.js';

const OPENS_STATEMENT = new Set([';', 'begin', 'loop', 'then', 'else']);
const WRITE = /^(insert|update|delete|merge|truncate)\b/i;
const MAY_HOLD_WRITE = /^(with|execute|perform|select)$/;
const HOLDS_WRITE =
  /^(with|execute)\b.*\b(insert\s+into|update\s.+\sset|delete\s+from|merge\s+into)\b|^(perform|select)\b.*\bsetval\s*\(/is;

/** What a DO block runs, or the body of a routine if that is a string. */
export function bodyOf(block: string): string {
  const strings = [...wordsOf(block)].filter(({ token }) => token === 'string');
  return strings.map(({ text }) => unquoted(text)).join('\n;');
}

/** The statements in a DO block that write rows if they are reached. */
export function writesOfBlock(block: string): string[] {
  const code = `${bodyOf(block)}\n;`;
  const bytes = Buffer.from(code);
  const writes: string[] = [];
  let previous = ';';
  let from: number | undefined;
  for (const { token, text, start } of wordsOf(code)) {
    if (from === undefined && token === 'word' && OPENS_STATEMENT.has(previous)) {
      if (WRITE.test(text) || MAY_HOLD_WRITE.test(text)) from = start;
    } else if (from !== undefined && token === ';') {
      writes.push(bytes.toString('utf8', from, start).trim());
      from = undefined;
    }
    previous = text;
  }
  return writes.filter((text) => WRITE.test(text) || HOLDS_WRITE.test(text));
}

/** Whether a statement of a block may do something else by itself than it did there. */
export function dependsOnBlock(statement: string, block: string): boolean {
  const used = new Set(namesIn(statement));
  let declaring = false;
  let previous = '';
  for (const { token, text } of wordsOf(bodyOf(block))) {
    if (token === 'word' && text === 'loop') return true;
    if (token === 'word' && (text === 'declare' || text === 'begin')) declaring = text === 'declare';
    else if (declaring && (previous === ';' || previous === 'declare') && used.has(text)) return true;
    previous = text;
  }
  return false;
}

function unquoted(literal: string): string {
  const tag = /^\$[^$]*\$/.exec(literal)?.[0].length;
  return tag ? literal.slice(tag, -tag) : literal.slice(literal.indexOf("'") + 1, -1).replaceAll("''", "'");
}
