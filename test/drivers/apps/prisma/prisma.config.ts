import { PrismaPg } from '@prisma/adapter-pg';
import pg from 'pg';
import { defineConfig } from 'prisma/config';

// Prisma 6's adapter cannot read the catalog's types "char", name and name[], so they are passed off as text.
const AS_TEXT = { 18: 25, 19: 25, 1003: 1009 };
// Its engine fails on the NOT NULL constraints that PostgreSQL 18 lists. It manages none of this kind, so they are hidden.
const OTHER_CONSTRAINTS = "contype NOT IN ('p', 'u', 'f')";

function adapterFor(connectionString) {
  const pool = new pg.Pool({ connectionString }).on('connect', ({ connection }) => {
    connection.prependListener('rowDescription', ({ fields }) => {
      for (const field of fields) field.dataTypeID = AS_TEXT[field.dataTypeID] ?? field.dataTypeID;
    });
    const parse = connection.parse.bind(connection);
    connection.parse = (statement) => parse({ ...statement, text: statement.text.replace(OTHER_CONSTRAINTS, 'false') });
  });
  return new PrismaPg(pool, { disposeExternalPool: true });
}

// Its own shadow database would need CREATE DATABASE.
async function connectToShadowDb() {
  const shadow = await adapterFor(process.env.SHADOW_DATABASE_URL).connect();
  await shadow.executeScript('DROP SCHEMA IF EXISTS public CASCADE; CREATE SCHEMA public');
  return shadow;
}

export default defineConfig({
  experimental: { adapter: true },
  engine: 'js',
  adapter: async () => Object.assign(adapterFor(process.env.DATABASE_URL), { connectToShadowDb }),
});
