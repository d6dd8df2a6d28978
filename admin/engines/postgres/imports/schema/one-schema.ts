/** One customer's schema of a database that has many, as `public` of a database of its own. */
import pg from 'pg';

const EXTENSION_SCHEMA = /^CREATE EXTENSION .* WITH SCHEMA (\w+|"(?:[^"]|"")+")$/;

/** For pg_dump. What the schemas share goes along: extensions, and the types and functions in `public`. */
export function oneSchemaArgs(schema: string): string[] {
  const shared = schema === 'public' ? [] : ['--schema=public', '--exclude-table=public.*'];
  return [`--schema=${pg.escapeIdentifier(schema)}`, '--extension=*', ...shared];
}

/** Gives the statements to run for one of pg_dump's. Strings stay as they are, but for those that name a sequence. */
export function asPublic(schema: string): (statement: string) => string[] {
  const literally = (text: string): string => text.replace(/[^\w]/g, '\\$&');
  const name = `(?:${literally(pg.escapeIdentifier(schema))}|${literally(schema)})`;
  const mentions = new RegExp(
    [
      `((?:nextval|currval|setval)\\(')${name}(\\.(?:[^']|'')*')`,
      `(')${name}(\\.(?:[^']|'')*'::reg)`,
      `(search_path TO ')${literally(schema)}(')`,
      `(\\bSCHEMA )${name}((?![\\w$]))`,
      `((?<![\\w$."]))${name}(\\.)`,
      // A body is read by itself, so that a stray quote in it cannot reach further.
      String.raw`(?<![\w$])(?<tag>\$(?:[A-Za-z_]\w*)?\$)(?<body>[^]*?)\k<tag>`,
      String.raw`\b[Ee]'(?:[^'\\]|\\[^]|'')*'|'(?:[^']|'')*'|"(?:[^"]|"")*"|--.*|/\*[^]*?\*/`,
    ].join('|'),
    'g',
  );
  const rename = (code: string): string =>
    code.replace(mentions, (whole, ...groups: (string | undefined)[]) => {
      const [tag, body] = groups.slice(10);
      if (body !== undefined) return tag + rename(body) + tag;
      const [before, after] = groups.slice(0, 10).filter((group) => group !== undefined);
      return before === undefined ? whole : `${before}public${after}`;
    });
  return (statement) => {
    const text = rename(statement);
    const [, home = 'public'] = EXTENSION_SCHEMA.exec(text) ?? [];
    return home === 'public' || home === 'pg_catalog' ? [text] : [`CREATE SCHEMA IF NOT EXISTS ${home}`, text];
  };
}
