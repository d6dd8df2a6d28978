import fc from 'fast-check';

const words = (text: string) => fc.constantFrom(...text.split(/\s+/));
const joined = (part: fc.Arbitrary<string>, maxLength: number, separator = '') =>
  fc.array(part, { maxLength }).map((parts) => parts.join(separator));

/** Characters that open, close or escape something, and SQL that must not get out. */
const noise = joined(
  fc.constantFrom(
    ..."' '' \" \\ \\\\ $ $$ $a$ /* */ -- ; ( ) é a".split(' '),
    ' ',
    '\n',
    '\r',
    '; DROP TABLE t; ',
    ' INTO x ',
  ),
  4,
);
const wrapped = (...pairs: [string, string][]) =>
  fc.tuple(fc.constantFrom(...pairs), noise).map(([[open, close], inside]) => open + inside + close);

const string = wrapped(
  ["'", "'"],
  ["E'", "'"],
  ["e'a'\n'", "'"],
  ["E'' --\n'", "'"],
  ["U&'", "'"],
  ["N'", "'"],
  ["x'", "'"],
  ['$$', '$$'],
  ['$a$', '$a$'],
);
const blank = fc.oneof(
  { weight: 20, arbitrary: fc.constantFrom(' ', '\n', '\t', '\f') },
  { weight: 1, arbitrary: wrapped(['/*', '*/'], ['/*/*', '*/*/'], ['--', '\n'], ['', '']) },
);
const keyword = words(`insert update delete merge into as select temp temporary local table begin atomic end for key no
  share values with set execute transaction prepare stdin mapping pg_temp e u a$ a$$ é t`);
const name = fc.oneof({ weight: 6, arbitrary: keyword }, wrapped(['"', '"'], ['U&"', '"']));

/** Each capital letter after `%` is a hole: Expression, Name, Query, Statement. */
const TEMPLATES = {
  E: [
    '1',
    '1.',
    '1e-1',
    '$1',
    '%N',
    '%N . %N',
    '( %Q )',
    '%N ( %E )',
    '%E + %E',
    'CASE WHEN %E THEN %E END',
    'set_config ( %E , %E , %E )',
    'nextval ( %E )',
  ],
  Q: [
    'SELECT %E',
    'SELECT %E %N',
    'SELECT %E AS %N',
    'SELECT %E FROM %N',
    'SELECT %E %N INTO %N',
    'SELECT %E AS %N INTO %N %N',
    'SELECT %E INTO %N FROM %N',
    'SELECT INTO %N . %N',
    'SELECT %E FROM %N FOR %N',
    'TABLE %N FOR KEY SHARE',
    '( %Q )',
    '%Q UNION %Q',
    'VALUES ( %E )',
    'TABLE %N',
    'WITH %N AS ( %Q ) %Q',
    'WITH %N ( %N ) AS ( %Q ) SELECT',
    'INSERT INTO %N %Q',
    'UPDATE %N SET %N = %E',
    'UPDATE ONLY ( %N ) SET a = 1',
    'DELETE FROM %N RETURNING %E %N',
    'MERGE INTO %N USING %N ON %E WHEN MATCHED THEN DELETE',
  ],
  S: [
    '%Q',
    '%Q',
    '%Q',
    '%Q',
    'EXPLAIN %S',
    'EXPLAIN ANALYZE VERBOSE %S',
    'EXPLAIN ( %N ) %S',
    'PREPARE %N AS %Q',
    'PREPARE %N %E',
    'DECLARE %N CURSOR WITH HOLD FOR %Q',
    'COPY ( %Q ) TO STDOUT',
    'COPY %N FROM %E',
    'COPY %N TO PROGRAM %E',
    'COPY %N FROM STDIN',
    'CREATE TABLE %N AS %Q',
    'CREATE %N TABLE %N ( )',
    'CREATE TABLE %N . %N ( )',
    'CREATE %N VIEW %N AS %Q',
    'DROP TABLE %N . %N , %N',
    'CREATE FUNCTION %N . %N ( ) RETURNS %N BEGIN ATOMIC %S ; %S ; END',
    'CREATE FUNCTION pg_temp . f ( ) RETURN %E',
    'CREATE RULE %N AS ON INSERT TO %N DO ( %Q ; %Q )',
    'ALTER USER %N PASSWORD %E',
    'GRANT %N TO %N',
    'DO %E',
    'SET %N = %E',
    'SET %N %N TO %N',
    'SET %N . %N TO %N',
    'RESET %N',
    'BEGIN',
    'END',
    'COMMIT PREPARED %E',
    'TRUNCATE %N',
    '%N %N %N',
    '',
  ],
};

const filled = (hole: keyof typeof TEMPLATES, depth: number): fc.Arbitrary<string> => {
  const choices = TEMPLATES[hole].filter((template) => depth > 0 || !/%[QS]/.test(template));
  const fromTemplate = fc.constantFrom(...choices).chain((template) => {
    const pieces = template.split(' ').map((piece) => {
      if (piece === '%N') return name;
      if (piece === '%E' && depth <= 0) return fc.oneof(string, name, fc.constant('1'));
      return piece.startsWith('%') ? filled(piece[1] as 'E', depth - 1) : fc.constant(piece);
    });
    return fc.tuple(...pieces.flatMap((piece) => [piece, blank])).map((parts) => parts.join(''));
  });
  return hole === 'E' ? fc.oneof(string, fromTemplate) : fromTemplate;
};

/** Scripts built to confuse a lexer, of which a good part are valid. */
export const scripts = fc.array(filled('S', 2), { minLength: 1, maxLength: 2 }).map((parts) => parts.join(';'));

export const tokenSoup = joined(fc.oneof(noise, keyword, words("1 1. .5 1e 0x1 $1 E' U& U&\" b' - / * + .")), 8);
