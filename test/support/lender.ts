/** Keeps the node of `borrowTenantry` running, and sends its settings to the test runner, until that lets go. */
import { once } from 'node:events';
import { startTenantry } from './tenantry.js';

const letGo = once(process, 'disconnect');
const node = await startTenantry(undefined);
process.send!(JSON.stringify(node.env));
await letGo;
await node.stop();
