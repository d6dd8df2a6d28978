/** Properties of the codec and the SQL scan. `npm run fuzz -- mysql` runs them with other seeds. */
import fc from 'fast-check';
import t from 'tap';
import { statementKind } from '../../../shared/engines/mysql/sql/kinds.js';
import { redactSql } from '../../../shared/engines/mysql/sql/redact.js';
import { rewriteCalls } from '../../../shared/engines/mysql/sql/rewrite.js';
import { scanStatement } from '../../../shared/engines/mysql/sql/scan.js';
import { splitStatements } from '../../../shared/engines/mysql/sql/split.js';
import { boundValues } from '../../../shared/engines/mysql/wire/execute.js';
import { loginRequest, parseChangeUser, parseLoginRequest } from '../../../shared/engines/mysql/wire/handshake.js';
import { eofMessage, okMessage } from '../../../shared/engines/mysql/wire/messages.js';
import {
  Fields,
  frame,
  lengthEncoded,
  MalformedPacket,
  withLength,
} from '../../../shared/engines/mysql/wire/packets.js';
import { ReplyStream } from '../../../shared/engines/mysql/wire/reply.js';

const RUNS = { numRuns: Number(process.env.FUZZ_RUNS ?? 500), seed: Number(process.env.FUZZ_SEED ?? 1) };
const holds = (name: string, property: fc.IProperty<any>) =>
  t.test(name, async (t) => t.doesNotThrow(() => fc.assert(property, RUNS)));
const bytes = fc.uint8Array({ maxLength: 80, size: 'max' }).map((array) => Buffer.from(array));

holds(
  'a reply is followed to its end, however it is cut into chunks',
  fc.property(
    fc.boolean(),
    fc.array(fc.array(fc.oneof(fc.nat(300), fc.nat(9_000)), { maxLength: 4 }), { maxLength: 3 }),
    fc.array(fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 5_000 })), { minLength: 2 }),
    (deprecateEof, results, cuts) => {
      const packets = results.flatMap((rows): [string, Buffer][] => [
        ['count', Buffer.of(1)],
        ['definition', withLength(Buffer.from('def'))],
        ...(deprecateEof ? [] : [['eof', eofMessage(8)] as [string, Buffer]]),
        ...rows.map((length): [string, Buffer] => ['row', withLength(Buffer.alloc(length, 0xfe))]),
        ['end', deprecateEof ? okMessage(8, 0xfe) : eofMessage(8)],
      ]);
      packets.push(['ok', okMessage(3)]);
      const whole = Buffer.concat(packets.map(([, payload]) => frame(payload)));
      const [stream, kinds, passed] = [new ReplyStream(deprecateEof), [] as string[], [] as Buffer[]];
      stream.expect('results');
      for (let [at, turn] = [0, 0]; at < whole.length; turn++) {
        if (stream.done) return false;
        const lent = Buffer.from(whole.subarray(at, at + cuts[turn % cuts.length]));
        stream.push(lent, {
          onPacket: (kind) => kinds.push(kind),
          onBytes: (from, start, end) => passed.push(Buffer.from(from.subarray(start, end))),
        });
        at += lent.fill(0).length;
      }
      const isSame = Buffer.concat(passed).equals(whole) && String(kinds) === String(packets.map(([kind]) => kind));
      return isSame && stream.done && !stream.midMessage && stream.status === 3;
    },
  ),
);

holds(
  'a number and a login are read as they were written',
  fc.property(fc.nat(), fc.string(), bytes, (number, user, authData) => {
    const request = { capabilities: 0x28_0208, collation: 45, user, authData, database: user, plugin: 'p' };
    const read = parseLoginRequest(loginRequest(request));
    return (
      new Fields(lengthEncoded(number)).lengthEncoded() === number && JSON.stringify(read) === JSON.stringify(request)
    );
  }),
);

holds(
  "a client's bytes are read or called malformed, and nothing else",
  fc.property(bytes, fc.array(fc.oneof(fc.nat(16), fc.integer({ min: 245, max: 255 }))), (payload, types) => {
    for (const parse of [
      () => parseLoginRequest(payload),
      () => parseChangeUser(payload, { capabilities: 0, collation: 8 }),
      () => boundValues(payload, Buffer.from(types).toString('latin1')),
    ]) {
      try {
        parse();
      } catch (error) {
        if (!(error instanceof MalformedPacket)) throw error;
      }
    }
  }),
);

const PIECES =
  `' " \` \\ ; ( ) , . @ @@ = /* */ /*! /*!50000 /*!99999 /*+ -- # $$ 1e1 \xa0 \xbf SELECT SET WITH AS CREATE PROCEDURE
  BEGIN END IF DELIMITER get_lock( is_used_lock connection_id SET_VAR password`.split(/\n +| /);
const soup = fc
  .array(fc.constantFrom(...PIECES, ' ', '\n', '\0'), { maxLength: 40, size: 'max' })
  .map((all) => all.join(''));
const dialects = fc.record({
  version: fc.constant(80400),
  ansiQuotes: fc.boolean(),
  backslashEscapes: fc.boolean(),
  charset: fc.constantFrom('utf8mb4', 'latin1', 'gbk', 'sjis'),
});

holds(
  'any text is scanned, split and redacted, and is rewritten only if the scan saw a call',
  fc.property(soup, dialects, (text, dialect) => {
    const sql = Buffer.from(text, 'latin1');
    redactSql(sql);
    const inOrder = splitStatements(text, { dialect, delimiters: true }).every(
      ({ start, end }, index, all) => start <= end && start >= (all[index - 1]?.end ?? 0),
    );
    const isRewritten = !rewriteCalls(sql, dialect, { connection_id: '7' }, true).equals(sql);
    return inOrder && (scanStatement(sql, text, dialect).calls !== undefined || !isRewritten);
  }),
);

const blank = fc.constantFrom(' ', '\n', '/* ; */', '-- ;\n', '#;\n', '/*!99999 ; /* ; */ SELECT */', '\t');
const STATEMENTS: [string, string][] = [
  ['SELECT', 'SELECT \';\' , `;` , "\\";" , 1--1'],
  ['DELETE', 'WITH a AS ( SELECT 1 ) DELETE FROM t'],
  ['CREATE VIEW', "CREATE OR REPLACE DEFINER = 'a'@'%' SQL SECURITY INVOKER VIEW v AS SELECT 1"],
  ['CREATE TRIGGER', 'CREATE TRIGGER t BEFORE UPDATE ON a FOR EACH ROW IF a THEN SET @end = IF ( 1,2,3 ) ; END IF'],
  [
    'CREATE PROCEDURE',
    'CREATE PROCEDURE p ( ) l : BEGIN DECLARE EXIT HANDLER FOR NOT FOUND BEGIN END ; REPEAT SELECT end ; UNTIL a END REPEAT ; END l',
  ],
  ['ALTER USER', 'ALTER USER u'],
  ['BEGIN', 'BEGIN'],
];

holds(
  'comments and spaces change neither where statements end nor their kinds',
  fc.property(fc.array(fc.constantFrom(...STATEMENTS)), fc.array(blank, { minLength: 1 }), (statements, blanks) => {
    let used = 0;
    const script = statements
      .map(([, text]) => ` ${text} ;`)
      .join('')
      .replaceAll(' ', () => blanks[used++ % blanks.length]);
    const kinds = splitStatements(script).map(({ text }) => statementKind(text).kind);
    return String(kinds) === String(statements.map(([kind]) => kind));
  }),
);
