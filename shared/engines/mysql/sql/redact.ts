import { redactor } from '../../../redact.js';
import { Lexer } from './lexer.js';

export const redactSql = redactor(/identified/, mask);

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
