import { isAscii, isUtf8 } from 'node:buffer';
import type { Dialect } from '../sql/dialect.js';
import { Lexer } from '../sql/lexer.js';
import { tokenize } from '../sql/tokens.js';
import { literalOf } from './parameters.js';

/**
 * A client's bytes as text that does the same when it is sent in UTF-8. Strings that are no text are written in hex.
 * `convert` is asked to decode a character set other than UTF-8.
 */
export async function asText(
  bytes: Buffer,
  dialect: Dialect,
  convert: (bytes: Buffer) => Promise<string>,
): Promise<string> {
  const speaksUtf8 = /^(utf8|binary)/.test(dialect.charset);
  if (!bytes.includes(0) && (speaksUtf8 ? isUtf8(bytes) : isAscii(bytes))) return bytes.toString();
  const parts: Buffer[] = [];
  const lexer = new Lexer(bytes, dialect);
  let from = 0;
  for (let previous = ''; lexer.next() !== 'end'; previous = lexer.word) {
    if (lexer.type !== 'string') continue;
    const string = bytes.subarray(lexer.start, lexer.end);
    const isData = speaksUtf8 ? !isUtf8(string) : previous.startsWith('_') && !isAscii(string);
    if (!isData && !string.includes(0)) continue;
    const value = tokenize(string.toString('latin1'), { ...dialect, charset: 'utf8mb4' })[0]?.value ?? '';
    parts.push(bytes.subarray(from, lexer.start), Buffer.from(` ${literalOf(Buffer.from(value, 'latin1'))}`));
    from = lexer.end;
  }
  const whole = Buffer.concat([...parts, bytes.subarray(from)]);
  return (speaksUtf8 ? whole.toString() : await convert(whole)).replaceAll('\0', ' ');
}
