/** What each login may do. Every right is on its own database alone, and none may be passed on. */
import type { Document } from 'mongodb';
import { type Login, loginName } from '../../../../shared/engines/mongodb/roles.js';

/** Each role has all that the one before it has. The first builds on the server's own. */
const RIGHTS: Record<Login, { inherits: string; actions: string[] }> = {
  read: { inherits: 'read', actions: ['indexStats'] },
  write: { inherits: loginName('read'), actions: ['insert', 'update', 'remove'] },
  owner: {
    inherits: loginName('write'),
    actions: [
      'bypassDocumentValidation',
      'collMod',
      'convertToCapped',
      'createCollection',
      'createIndex',
      'dropCollection',
      'dropDatabase',
      'dropIndex',
      'renameCollectionSameDB',
    ],
  },
};

export function createRole(databaseName: string, login: Login): Document {
  const { inherits, actions } = RIGHTS[login];
  const privileges = [{ resource: { db: databaseName, collection: '' }, actions }];
  return { createRole: loginName(login), privileges, roles: [inherits] };
}

/** mongodump reads a time series as its buckets, and only a role of `admin` may have a right on those. */
export function bucketsRole(databaseName: string): string {
  return `td_buckets_${databaseName}`;
}

export function createBucketsRole(databaseName: string): Document {
  const privileges = [{ resource: { db: databaseName, system_buckets: '' }, actions: ['find'] }];
  return { createRole: bucketsRole(databaseName), privileges, roles: [] };
}

export function rolesOf(databaseName: string, login: Login): Document[] {
  return [
    { db: databaseName, role: loginName(login) },
    { db: 'admin', role: bucketsRole(databaseName) },
  ];
}

/** It has its effect on connections that are logged in already. */
export function setRole(databaseName: string, login: Login, granted: boolean): Document {
  return { updateUser: loginName(login), roles: granted ? rolesOf(databaseName, login) : [] };
}
