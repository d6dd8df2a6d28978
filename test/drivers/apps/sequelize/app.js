import { DataTypes, Sequelize } from 'sequelize';
import { serve, transactWith } from '../serve.js';

const url = process.env.DATABASE_URL;
// A MySQL URL does not ask for TLS.
const sequelize = new Sequelize(url, { logging: false, dialectOptions: url.startsWith('mysql') ? { ssl: {} } : {} });
const Note = sequelize.define(
  'note',
  { title: { type: DataTypes.STRING, allowNull: false } },
  { timestamps: false, indexes: [{ unique: true, fields: ['title'] }] },
);

await serve({
  add: async (title) => (await Note.create({ title })).id,
  rename: (id, title) => Note.update({ title }, { where: { id } }),
  remove: (id) => Note.destroy({ where: { id } }),
  titles: async () => (await Note.findAll({ order: ['id'] })).map(({ title }) => title),
  transact: transactWith(
    (work) => sequelize.transaction(work),
    async (transaction, title) => {
      await Note.create({ title }, { transaction });
      return Note.count({ where: { title }, transaction });
    },
  ),
  findOrCreate: async (title) => (await Note.findOrCreate({ where: { title } }))[1],
  findCreateFind: async (title) => (await Note.findCreateFind({ where: { title } }))[1],
  sync: async (json = '{}') => void (await sequelize.sync(JSON.parse(json))),
  async learnDatabaseName() {
    const { name } = await sequelize.query('SELECT current_database() AS name', { plain: true });
    sequelize.config.database = name;
  },
  foreignKeys: async (table) =>
    (await sequelize.getQueryInterface().getForeignKeyReferencesForTable(table)).map(({ columnName }) => columnName),
});
