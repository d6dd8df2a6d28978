import { NODE_ARGUMENTS, run } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';

/** Someone at a shell, with a profile of their own. A command is split at spaces, unless given as a list. */
export function cliUser(env: NodeJS.ProcessEnv) {
  const home = scratchFolder();
  const attempt = (command: string | string[], input = '') =>
    run(process.execPath, [...NODE_ARGUMENTS, ...(Array.isArray(command) ? command : command.split(' '))], {
      env: { XDG_CONFIG_HOME: home, ...env },
      input,
      cwd: home,
    });
  async function text(command: string | string[], input = '') {
    const { code, stdout, stderr } = await attempt(command, input);
    if (code !== 0) throw new Error(`tenantry ${command} exited with ${code}: ${stderr}`);
    return stdout;
  }
  const json = async (command: string | string[], input = '') =>
    JSON.parse(await text(Array.isArray(command) ? ['--json', ...command] : `--json ${command}`, input));
  return { home, attempt, text, json };
}
