import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import type { Command } from 'commander';
import { readConfig, variableName } from '../../shared/config/config.js';
import { codeOf } from '../../shared/errors.js';
import { installCommands } from '../../shared/programs.js';
import { type Flag, noun, verb } from '../define.js';
import type { EngineTools } from '../engine.js';
import { ENGINES } from '../engines/index.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';

export const databaseFlag: Flag<string | undefined> = {
  flags: '--database <engine>',
  description: 'One of `tenantry engines list`; by default PostgreSQL',
};

/** A workspace's `database`, for what the user calls an engine. The API says what is wrong with any other word. */
export async function databaseCalled(session: Session, given: string): Promise<string> {
  const { engines } = await session.as().get('/engines');
  return engines.find(({ name }) => name === given.trim().toLowerCase())?.database ?? given;
}

export function addEngineCommands(program: Command): void {
  const engines = noun(program, 'engines', 'The kinds of database that this installation offers');
  verb(engines, 'list', {
    about: 'List the engines, and whether each can be used',
    examples: ['engines list'],
    run: async (session) =>
      session.table((await session.as().get('/engines')).engines, [
        'name',
        'database',
        'available',
        'port',
        ['capabilities', ({ capabilities }) => capabilities.join(', ')],
      ]),
  });
  verb(engines, 'install <engine>', {
    about: "Install an engine's programs on this machine, from conda-forge; a running node finds them",
    examples: ['engines install mysql'],
    async run(session, [given]) {
      const wanted = given.trim().toLowerCase();
      const tools = ENGINES.find(({ descriptor }) => [descriptor.name, ...descriptor.schemes].includes(wanted));
      if (!tools) {
        throw new CommandError(
          `There is no engine "${given}"; name ${ENGINES.map((one) => one.descriptor.name).join(' or ')}.`,
        );
      }
      const config = readConfig(process.env);
      const { name, database } = tools.descriptor;
      const find = (): string | undefined => {
        try {
          return tools.checkPrograms(config);
        } catch {
          return undefined;
        }
      };
      if (!find()) {
        const setting = variableName(tools.binSetting);
        if (config[tools.binSetting]) {
          throw new CommandError(
            `${setting} names a folder without ${database}'s programs; unset it, or correct it.`,
            EXIT.failed,
          );
        }
        await install(tools, setting);
      }
      const programs = find();
      if (!programs)
        throw new CommandError(
          `The programs in ${join(tools.packages.prefix, 'bin')} do not run on this machine.`,
          EXIT.failed,
        );
      session.done({ engine: name, programs }, `${database} is installed: ${programs}.`);
    },
  });
}

async function install({ descriptor, packages }: EngineTools, setting: string): Promise<void> {
  const [[program = '', ...args] = []] = installCommands({ file: descriptor.name, conda: packages });
  // Standard output is kept for the reply.
  const [code] = await once(spawn(program, args, { stdio: ['ignore', 2, 2] }), 'exit').catch((error: unknown) => [
    codeOf(error),
  ]);
  if (code === 0) return;
  const cause =
    code === 'ENOENT' ? `${program} was not found. Install it and try again, or` : `${program} failed. Try again, or`;
  throw new CommandError(
    `${cause} install ${descriptor.database} yourself (on conda-forge: ${packages.spec}) and set ${setting} to the folder of its programs.`,
    EXIT.failed,
  );
}
