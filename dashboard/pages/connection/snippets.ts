const TRUST = `// Start Node with NODE_EXTRA_CA_CERTS=ca.pem, from ${location.origin}/ca.pem`;

/** Ways to connect with a URL, by the name of the tool. */
export function snippetsFor(url: string): Record<string, string> {
  const { host, username, password, pathname } = new URL(url.replace(/^\w+:/, 'http:'));
  const node = (imports: string, code: string): string => `${TRUST}\n${imports}\n\nconst url = '${url}';\n${code}`;
  return {
    URL: url,
    psql: `psql '${url}'`,
    'node-postgres': node("import pg from 'pg';", 'const pool = new pg.Pool({ connectionString: url });'),
    Prisma: node(
      "import { PrismaPg } from '@prisma/adapter-pg';\nimport { PrismaClient } from '@prisma/client';",
      'const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: url }) });',
    ),
    Drizzle: node("import { drizzle } from 'drizzle-orm/node-postgres';", 'const db = drizzle(url);'),
    Knex: node("import knex from 'knex';", "const db = knex({ client: 'pg', connection: url });"),
    TypeORM: node(
      "import { DataSource } from 'typeorm';",
      "const source = await new DataSource({ type: 'postgres', url }).initialize();",
    ),
    Sequelize: node("import { Sequelize } from 'sequelize';", 'const sequelize = new Sequelize(url);'),
    Python: `import psycopg\n\nconnection = psycopg.connect("${url}")`,
    JDBC: `jdbc:postgresql://${host}${pathname}?sslmode=require&user=${username}&password=${password}`,
  };
}
