import { redactor } from '../../../redact.js';
import { Lexer } from './lexer.js';

export const redactSql = redactor(/hmac/, mask);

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
