import { writeFile } from 'node:fs/promises';
import type { Command } from 'commander';
import type { Reply } from '../../shared/client/index.js';
import { codeOf, messageOf } from '../../shared/errors.js';
import { text, verb } from '../define.js';
import { CommandError } from '../exit.js';
import type { Session } from '../session.js';
import { readText } from '../terminal/prompt.js';

export type Bundle = Reply<'get', '/blueprints/{name}/bundle'>['bundle'];
type Loaded = Reply<'post', '/workspaces/{id}/bundle'>;

export async function fetchBundle(session: Session, name: string): Promise<Bundle> {
  const { bundle, undeployed_changes } = await session.api.get('/blueprints/{name}/bundle', { path: { name } });
  if (undeployed_changes > 0) {
    session.remark(
      `Warning: pending changes (${undeployed_changes}) are left out. To seal them: tenantry deploy ${name}`,
    );
  }
  return bundle;
}

export async function sendBundle(session: Session, id: string, bundle: Record<string, unknown>): Promise<Loaded> {
  const loaded = await session.api.post('/workspaces/{id}/bundle', { path: { id }, body: { bundle } });
  session.warn(loaded.warnings);
  return loaded;
}

export function loadedText({ blueprint, version, versions }: Loaded): string {
  if (versions.length === 0) return `${blueprint} is at ${version}, and lacked no version.`;
  return `${blueprint} is now at ${version}, with ${versions.length} new ${versions.length > 1 ? 'versions' : 'version'}.`;
}

async function readBundleFile(path: string): Promise<Record<string, unknown>> {
  const content = await readText(path);
  try {
    const document = JSON.parse(content);
    // The API's whole reply holds one too.
    return { ...(document?.bundle ?? document) };
  } catch (error) {
    const why = /^<{7} /m.test(content) ? 'it holds a merge conflict' : messageOf(error);
    throw new CommandError(`${path} is not a bundle (${why}); write it again with \`tenantry blueprints bundle\`.`);
  }
}

export function addBundleVerbs(blueprints: Command): void {
  verb(blueprints, 'bundle <name>', {
    about: "Print a blueprint's versions as JSON, to keep in git",
    examples: ['blueprints bundle shop --output shop.bundle.json'],
    flags: { output: text('-o, --output <file>', 'Write it to this file') },
    async run(session, [name], { output }) {
      const bundle = await fetchBundle(session, name);
      const json = JSON.stringify(bundle, undefined, 2);
      if (!output) return console.log(json);
      await writeFile(output, `${json}\n`).catch((error: unknown) => {
        throw new CommandError(`Cannot write ${output} (${codeOf(error)}); check the path.`);
      });
      const version = bundle.versions.at(-1)?.version ?? '1.0';
      session.done({ blueprint: name, version, file: output }, `${output} holds ${name} up to ${version}.`);
    },
  });
  verb(blueprints, 'load <name> <file>', {
    about: 'Give a workspace the versions of a bundle that it lacks; - reads standard input',
    examples: ['blueprints load shop shop.bundle.json'],
    async run(session, [name, file]) {
      const loaded = await sendBundle(session, name, await readBundleFile(file));
      session.done(loaded, loadedText(loaded));
    },
  });
}
