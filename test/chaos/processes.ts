import { execFileSync } from 'node:child_process';
import { signal } from '../support/scratch.js';

function processTable() {
  const lines = execFileSync('ps', ['-eo', 'pid=,ppid=,stat=,lstart=,comm='], { encoding: 'utf8' }).trim().split('\n');
  return lines
    .map((line) => line.trim().split(/\s+/))
    .filter(([, , state]) => !state.startsWith('Z'))
    .map(([pid, parent, , ...rest]) => ({
      pid: Number(pid),
      parent: Number(parent),
      identity: `${pid} ${rest.join(' ')}`,
    }));
}

/** A process and all that descend from it. The identity holds the start time, since ids are used again. */
export function family(root: number) {
  const table = processTable();
  const members = table.filter(({ pid }) => pid === root);
  for (const member of members) members.push(...table.filter(({ parent }) => parent === member.pid));
  return members;
}

export function stillRunning(identities: Set<string>) {
  return processTable().filter(({ identity }) => identities.has(identity));
}

/** The root is stopped first, so that it starts no child that would be missed. */
export function signalFamily(root: number, name: 'SIGKILL' | 'SIGSTOP' | 'SIGCONT') {
  if (name !== 'SIGCONT') signal(root, 'SIGSTOP');
  for (const { pid } of family(root).reverse()) signal(pid, name);
}
