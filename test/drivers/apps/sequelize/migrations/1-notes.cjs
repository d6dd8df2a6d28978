exports.up = async (schema, { INTEGER, TEXT }) => {
  const id = { type: INTEGER, primaryKey: true, autoIncrement: true };
  await schema.createTable('notes', { id, title: { type: TEXT, allowNull: false }, author: TEXT });
  await schema.addIndex('notes', ['title'], { unique: true });
  await schema.createTable('comments', { id, note_id: { type: INTEGER, references: { model: 'notes' } } });
};
