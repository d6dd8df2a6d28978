import { readFileSync } from 'node:fs';
import { connect } from '../support.js';

export const CORPUS = readFileSync('test/engines/mysql/copies/corpus.sql', 'utf8');

/** Changes every kind of row, as a client of a tenant may. */
export const CHANGES = `
  INSERT INTO counted (note) VALUES ('later');
  UPDATE generated_and_invisible SET id = id + 10;
  INSERT INTO hens VALUES (7, NULL); INSERT INTO eggs VALUES (7, 7, NULL); DELETE FROM hens WHERE id = 7;
  UPDATE numbers SET big = big + 1 LIMIT 4;
  UPDATE documents SET body = json_set(body, '$.one', rand()) WHERE id = 4;
  UPDATE texts SET lump = concat(lump, x'ff');
  UPDATE times SET t = '01:02:03';
  INSERT INTO places SELECT * FROM places LIMIT 1;
  INSERT INTO labels VALUES ('🙁', '😀', 'é');
  UPDATE parted SET day = day + INTERVAL 1 YEAR;
  INSERT INTO old_style (note) VALUES ('later');
  UPDATE large_rows SET a = reverse(a);
  BEGIN; INSERT INTO trail (entry) VALUES ('taken back'); ROLLBACK`;

/** A body that was sent among other statements keeps its semicolon. */
const CATALOG = {
  collation: 'DEFAULT_COLLATION_NAME FROM information_schema.SCHEMATA WHERE SCHEMA_NAME',
  routines: `ROUTINE_NAME, TRIM(';' FROM ROUTINE_DEFINITION), SQL_MODE, ROUTINE_COMMENT, CHARACTER_SET_CLIENT, DATABASE_COLLATION, DTD_IDENTIFIER
    FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA`,
  triggers: `TRIGGER_NAME, EVENT_OBJECT_TABLE, ACTION_ORDER, TRIM(';' FROM ACTION_STATEMENT), SQL_MODE
    FROM information_schema.TRIGGERS WHERE TRIGGER_SCHEMA`,
  views: 'TABLE_NAME, CHECK_OPTION, SECURITY_TYPE FROM information_schema.VIEWS WHERE TABLE_SCHEMA',
  keys: `CONSTRAINT_NAME, REFERENCED_TABLE_NAME, UNIQUE_CONSTRAINT_SCHEMA = DATABASE()
    FROM information_schema.REFERENTIAL_CONSTRAINTS WHERE CONSTRAINT_SCHEMA`,
};

const quote = (name: string) => `\`${name.replaceAll('`', '``')}\``;

/** All that a database holds, read without the product's code. Give it the owner's URL. */
export async function contentsOf(url: string) {
  const connection = await connect(url, { rowsAsArray: true });
  const rows = async (text: string, values?: unknown[]) => (await connection.query(text, values))[0] as any[][];
  const sorted = async (text: string) => (await rows(text)).map((row) => JSON.stringify(row)).sort();
  const contents: Record<string, unknown> = {};
  try {
    await connection.query("SET time_zone = '+00:00'");
    for (const [name, text] of Object.entries(CATALOG)) contents[name] = await sorted(`SELECT ${text} = DATABASE()`);
    for (const [table, type] of await rows('SHOW FULL TABLES')) {
      const columns = await rows(
        'SELECT COLUMN_NAME, DATA_TYPE FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME = ? ORDER BY ORDINAL_POSITION',
        [table],
      );
      const values = columns.map(([name, type]) => {
        const column = quote(name);
        const exact = { float: `${column} * 1e0`, enum: `concat(${column}, ${column} + 0)` }[String(type)] ?? column;
        return `if(length(${column}) > 200, sha2(${column}, 256), hex(concat(${exact})))`;
      });
      const created = type === 'VIEW' ? '' : String((await rows(`SHOW CREATE TABLE ${quote(table)}`))[0][1]);
      // A copy spells out a character set that its source took from the table.
      const definition = created.replace(/ CHARACTER SET \w+(?= COLLATE)/g, '');
      contents[table] = { definition, rows: await sorted(`SELECT ${values} FROM ${quote(table)}`) };
    }
    if (contents.hens) contents.results = [await rows('SELECT western()'), (await rows("CALL `odd; name`('é')"))[0]];
    return contents;
  } finally {
    await connection.end();
  }
}
