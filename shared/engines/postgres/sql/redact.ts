import { Lexer } from './lexer.js';

/** SQL is cut to this many bytes before it is stored. */
export const MAX_STORED_SQL = 2000;
const MAY_HOLD_SECRET = /pass(w|phrase|code)|pwd|secret|crypt|token|api_?key|hmac|:\/\/[^\s/]*@|tdb_|dtk_/i;

/**
 * SQL as it may be stored. Where anything in it hints at a secret, every string and comment is masked.
 * `bytes` is the statement's start, which may end in the middle of a token.
 */
export function redactSql(bytes: Buffer): string {
  const kept = bytes.subarray(0, MAX_STORED_SQL);
  const text = MAY_HOLD_SECRET.test(kept.toString('latin1')) ? mask(kept) : kept.toString();
  return text.replaceAll('\0', '') + (bytes.length > kept.length ? '…' : '');
}

function mask(bytes: Buffer): string {
  const lexer = new Lexer(bytes);
  let masked = '';
  for (let end = 0; lexer.next() !== 'end'; end = lexer.end) {
    if (end > 0 && lexer.start > end) masked += ' ';
    // Past a string whose end depends on a setting, what looks like SQL may be the inside of a string.
    if (lexer.dependsOnStringSyntax) return `${masked}'***'…`;
    // A password in double quotes is a common slip, and the failed statement is logged too.
    const hidden = lexer.token === 'string' || (lexer.token === 'quoted' && /password $/i.test(masked.slice(-9)));
    masked += hidden ? "'***'" : bytes.toString('utf8', lexer.start, lexer.end);
  }
  return masked;
}
