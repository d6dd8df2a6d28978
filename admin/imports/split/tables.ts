/** What a database's catalog says of a table. It serves for the source and the workspace alike. */
export interface Table {
  /** As users write it: without quotes, and without the default schema. */
  name: string;
  /** Quoted, and qualified if the engine has schemas. */
  sql: string;
  /** What FROM needs to read its rows, and no other table's. */
  scan: string;
  columns: { name: string; type: string; generated: boolean }[];
  primaryKey: string[];
  links: ForeignKey[];
}

export interface ForeignKey {
  /** The `sql` of the table it refers to. */
  parent: string;
  columns: string[];
  parentColumns: string[];
}

/** Empty if it has no such column. */
export function columnType({ columns }: Table, column: string | undefined): string {
  return columns.find(({ name }) => name === column)?.type ?? '';
}
