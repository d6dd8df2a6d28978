const TRUST = `// Start Node with NODE_EXTRA_CA_CERTS=ca.pem, from ${location.origin}/ca.pem`;

type Snippets = Record<string, string>;
type NodeScript = (imports: string, code: string) => string;

/** By a connection string's scheme. */
const TOOLS: Record<string, (url: string, parts: URL, node: NodeScript) => Snippets> = {
  postgresql,
  rediss,
  mysql,
  mongodb,
};

/** Ways to connect with a URL, by the name of the tool. */
export function snippetsFor(url: string): Snippets {
  const node: NodeScript = (imports, code) => `${TRUST}\n${imports}\n\nconst url = '${url}';\n${code}`;
  const parts = new URL(url.replace(/^\w+:/, 'http:'));
  return { URL: url, ...TOOLS[url.slice(0, url.indexOf(':'))]?.(url, parts, node) };
}

function postgresql(url: string, { host, username, password, pathname }: URL, node: NodeScript): Snippets {
  return {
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

function mysql(_url: string, { host, hostname, port, username, password, pathname }: URL, node: NodeScript): Snippets {
  const [address, database] = [hostname.replace(/^\[|\]$/g, ''), pathname.slice(1)];
  const options = '{ uri: url, ssl: {} }';
  return {
    mysql: `MYSQL_PWD=${password} mysql --protocol=tcp --ssl-mode=REQUIRED -h ${address} -P ${port} -u ${username} ${database}`,
    mysql2: node("import mysql from 'mysql2/promise';", `const pool = mysql.createPool(${options});`),
    Drizzle: node("import { drizzle } from 'drizzle-orm/mysql2';", `const db = drizzle({ connection: ${options} });`),
    Knex: node("import knex from 'knex';", `const db = knex({ client: 'mysql2', connection: ${options} });`),
    TypeORM: node(
      "import { DataSource } from 'typeorm';",
      "const source = await new DataSource({ type: 'mysql', url, ssl: {} }).initialize();",
    ),
    Sequelize: node(
      "import { Sequelize } from 'sequelize';",
      'const sequelize = new Sequelize(url, { dialectOptions: { ssl: {} } });',
    ),
    Python: [
      `# ca.pem is at ${location.origin}/ca.pem\nimport pymysql\n\nconnection = pymysql.connect(`,
      `    host="${address}", port=${port}, database="${database}", ssl={"ca": "ca.pem"},`,
      `    user="${username}", password="${password}")`,
    ].join('\n'),
    JDBC: `jdbc:mysql://${host}${pathname}?sslMode=REQUIRED&user=${username}&password=${password}`,
  };
}

function mongodb(url: string, _parts: URL, node: NodeScript): Snippets {
  const fetchAuthority = `# ca.pem is at ${location.origin}/ca.pem`;
  return {
    mongosh: `${fetchAuthority}\nmongosh --tlsCAFile ca.pem '${url}'`,
    'Node.js': node("import { MongoClient } from 'mongodb';", 'const db = new MongoClient(url).db();'),
    Mongoose: node("import mongoose from 'mongoose';", 'await mongoose.connect(url);'),
    Python: `${fetchAuthority}\nimport pymongo\n\ndb = pymongo.MongoClient("${url}", tlsCAFile="ca.pem").get_database()`,
  };
}

function rediss(url: string, { hostname, port, username, password }: URL, node: NodeScript): Snippets {
  const address = hostname.replace(/^\[|\]$/g, '');
  return {
    'valkey-cli': `VALKEYCLI_AUTH=${password} valkey-cli --tls --cacert ca.pem -h ${address} -p ${port} --user ${username}`,
    ioredis: node("import { Redis } from 'ioredis';", 'const redis = new Redis(url);'),
    'node-redis': node("import { createClient } from 'redis';", 'const redis = await createClient({ url }).connect();'),
    BullMQ: node("import { Queue } from 'bullmq';", "const queue = new Queue('jobs', { connection: { url } });"),
    Python: `# ca.pem is at ${location.origin}/ca.pem\nimport redis\n\nclient = redis.from_url("${url}", ssl_ca_certs="ca.pem")`,
  };
}
