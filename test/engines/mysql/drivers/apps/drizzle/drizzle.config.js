export default {
  dialect: 'mysql',
  schema: './schema.js',
  dbCredentials: { url: `${process.env.DATABASE_URL}?ssl={}` },
};
