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

/** It has its effect on connections that are logged in already. */
export function setRole(login: Login, granted: boolean): Document {
  return { updateUser: loginName(login), roles: granted ? [loginName(login)] : [] };
}
