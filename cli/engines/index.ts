/** What the command needs of an engine on this machine. All else it asks the API. */
import type { EngineTools } from '../engine.js';
import { CommandError } from '../exit.js';
import { mongodb } from './mongodb/tools.js';
import { mysql } from './mysql/tools.js';
import { postgres } from './postgres/tools.js';
import { redis } from './redis/tools.js';

export { SAMPLE_ROWS, SAMPLE_SCHEMA } from './postgres/sample.js';
export { splitScript } from './postgres/tools.js';

export const ENGINES: EngineTools[] = [postgres, mysql, mongodb, redis];

export function toolsFor(url: URL): EngineTools {
  const tools = ENGINES.find(({ descriptor }) => descriptor.schemes.includes(url.protocol.slice(0, -1)));
  if (!tools) throw new CommandError(`This command does not know ${url.protocol}// yet; upgrade it.`);
  return tools;
}
