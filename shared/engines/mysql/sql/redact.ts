import { Lexer } from './lexer.js';

export const MAX_STORED_SQL = 2000;
const MAY_HOLD_SECRET = /pass(w|phrase|code)|pwd|secret|crypt|token|api_?key|identified|:\/\/[^\s/]*@|tdb_|dtk_/i;

/** SQL as it may be stored. Where anything in it hints at a secret, every string and comment is masked. */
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
    const text = bytes.toString('utf8', lexer.start, lexer.end);
    // Past a string whose end depends on sql_mode, what looks like SQL may be the inside of a string.
    if (/\\['"]/.test(text)) return `${masked}'***'…`;
    masked += lexer.type === 'string' || lexer.type === 'hint' || /^0x/.test(text) ? "'***'" : text;
  }
  return masked;
}
