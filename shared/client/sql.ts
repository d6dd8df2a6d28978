/** A statement and its parameters, as the Data API takes them. */
export interface Statement {
  query: string;
  params?: unknown[];
}

/** Built by `sql` alone, so that no value from outside can pass for a piece of SQL. */
export class Sql implements Statement {
  readonly #texts: string[];
  readonly params: unknown[] = [];

  constructor(texts: readonly string[], values: unknown[]) {
    this.#texts = [texts[0] ?? ''];
    for (const [index, value] of values.entries()) {
      const [innerTexts, innerParams] = value instanceof Sql ? [value.#texts, value.params] : [['', ''], [value]];
      this.#texts.push(`${this.#texts.pop()}${innerTexts[0]}`, ...innerTexts.slice(1));
      this.#texts.push(`${this.#texts.pop()}${texts[index + 1]}`);
      this.params.push(...innerParams);
    }
  }

  get query(): string {
    return this.#texts.reduce((query, text, position) => `${query}$${position}${text}`);
  }
}

/** Values become parameters; another `sql` fragment is spliced in with its own. */
export function sql(texts: TemplateStringsArray, ...values: unknown[]): Sql {
  return new Sql(texts, values);
}

/** A table or column name, quoted. */
sql.identifier = (name: string): Sql => new Sql([`"${name.replaceAll('"', '""')}"`], []);
