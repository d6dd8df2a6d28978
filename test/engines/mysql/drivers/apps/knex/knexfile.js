export default { client: 'mysql2', connection: { uri: process.env.DATABASE_URL, ssl: {} } };
