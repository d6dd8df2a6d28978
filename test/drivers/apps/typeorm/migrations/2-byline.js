import { TableColumn } from 'typeorm';

export class Byline1700000000002 {
  async up(runner) {
    await runner.addColumn('notes', new TableColumn({ name: 'byline', type: 'text', isNullable: true }));
    const parameter = runner.connection.options.type === 'mysql' ? '?' : '$1';
    await runner.query(`UPDATE notes SET byline = upper(coalesce(author, ${parameter}))`, ['']);
    await runner.dropColumn('notes', 'author');
  }
}
