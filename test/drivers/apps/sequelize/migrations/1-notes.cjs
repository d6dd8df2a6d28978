exports.up = async (schema, { INTEGER, STRING, TEXT }) => {
  const id = { type: INTEGER, primaryKey: true, autoIncrement: true };
  await schema.createTable('notes', { id, title: { type: STRING, allowNull: false }, author: TEXT });
  await schema.addIndex('notes', ['title'], { unique: true });
  await schema.createTable('comments', { id, note_id: { type: INTEGER, references: { model: 'notes' } } });
};
