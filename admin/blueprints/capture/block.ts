import { wordsOf } from '../statement-words.js';

const OPENS_STATEMENT = new Set([';', 'begin', 'loop', 'then', 'else']);
const WRITE = /^(insert|update|delete|merge|truncate)\b/i;
const HOLDS_WRITE = /^(with|execute)\b.*\b(insert\s+into|update\s.+\sset|delete\s+from|merge\s+into)\b/is;

/** The statements in a DO block that write rows if they are reached. */
export function writesOfBlock(block: string): string[] {
  const strings = [...wordsOf(block)].filter(({ token }) => token === 'string');
  const code = strings.map(({ text }) => unquoted(text)).join('\n');
  const bytes = Buffer.from(code);
  const writes: string[] = [];
  let previous = ';';
  let from: number | undefined;
  for (const { token, text, start } of wordsOf(code)) {
    if (from === undefined && token === 'word' && OPENS_STATEMENT.has(previous)) {
      if (WRITE.test(text) || text === 'with' || text === 'execute') from = start;
    } else if (from !== undefined && token === ';') {
      writes.push(bytes.toString('utf8', from, start).trim());
      from = undefined;
    }
    previous = text;
  }
  return writes.filter((text) => WRITE.test(text) || HOLDS_WRITE.test(text));
}

function unquoted(literal: string): string {
  const tag = /^\$[^$]*\$/.exec(literal)?.[0].length;
  return tag ? literal.slice(tag, -tag) : literal.slice(literal.indexOf("'") + 1, -1).replaceAll("''", "'");
}
