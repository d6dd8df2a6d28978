import { TableColumn } from 'typeorm';

export class Byline1700000000002 {
  async up(runner) {
    await runner.addColumn('notes', new TableColumn({ name: 'byline', type: 'text', isNullable: true }));
    await runner.query('UPDATE notes SET byline = upper(author) || $1', ['']);
    await runner.dropColumn('notes', 'author');
  }
}
