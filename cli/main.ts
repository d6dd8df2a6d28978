import type { Command } from 'commander';
import { reportFailure } from './exit.js';
import { program } from './program.js';

// A reader such as `head` may leave before the output ends.
process.stdout.on('error', () => {});
// As a global option it would take `deploy --version 1.2` for its own.
if (process.argv.length === 3 && process.argv[2] === '--version') process.argv[2] = '-V';
// SQL may begin with a comment, and no option has a line break in its name.
const words = process.argv.map((word) => (/^--([^=\n]*| .*)\n/.test(word) ? ` ${word}` : word));
let running: Command | undefined;
program.hook('preAction', (_, command) => {
  running = command;
});
try {
  await program.parseAsync(words);
} catch (error) {
  const exitCode = reportFailure(error, program.opts().json === true, running);
  process.stdout.write('', () => process.exit(exitCode));
}
