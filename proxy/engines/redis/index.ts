import { REDIS } from '../../../shared/engines/redis/descriptor.js';
import type { WireEngine } from '../../engine.js';
import { run } from './commands.js';
import { Databases } from './database.js';
import { logIn, newReader, refuse } from './login.js';
import { Session } from './session.js';

export const redis: WireEngine = {
  name: REDIS.name,
  ports: { pooled: 'redisPort' },
  // Only a command's name is recorded.
  redact: (text) => text,
  isOwnStatement: () => false,
  // A connection holds no lock, so one that is abandoned keeps nobody waiting.
  endBackends: async () => {},

  start(core) {
    const services = { ...core, databases: new Databases(core), run };
    return {
      logIn: (connection) => logIn(connection, services),
      refuse,
      startSession: (login) => new Session(login, newReader(), services),
    };
  },
};
