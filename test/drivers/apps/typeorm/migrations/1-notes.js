import { Table } from 'typeorm';

export class Notes1700000000001 {
  async up(runner) {
    const id = { name: 'id', isPrimary: true, isGenerated: true };
    const columns = [
      { ...id, type: 'int', generationStrategy: 'increment' },
      { name: 'title', type: 'text' },
      { name: 'author', type: 'text', isNullable: true },
    ];
    await runner.createTable(new Table({ name: 'notes', columns }));
    await runner.createTable(
      new Table({
        name: 'labels',
        columns: [
          { ...id, type: runner.connection.driver.normalizeType({ type: 'uuid' }), generationStrategy: 'uuid' },
        ],
      }),
    );
  }
}
