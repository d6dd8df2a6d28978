import { startTenantry } from '../support/tenantry.js';

/** A node that dies if its JavaScript heap passes 192 MB. Buffers lie outside the heap, so tests also read `megabytes`. */
export async function startCappedNode(t: { teardown(fn: () => unknown): void }, env: NodeJS.ProcessEnv = {}) {
  const node = await startTenantry(t, { env: { NODE_OPTIONS: '--max-old-space-size=192', ...env } });
  const megabytes = async () => {
    const { text } = await node.operator.call('GET', '/metrics');
    return Number(/^process_resident_memory_bytes (\d+)/m.exec(text)![1]) / 2 ** 20;
  };
  return { node, account: await node.signUp(), megabytes };
}
