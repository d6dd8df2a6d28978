exports.up = async (schema, { TEXT, fn, col }) => {
  await schema.addColumn('notes', 'byline', TEXT);
  await schema.bulkUpdate('notes', { byline: fn('upper', col('author')) }, {});
  await schema.removeColumn('notes', 'author');
};
