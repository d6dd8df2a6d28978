import { code, page, prose, sentences, table } from './markdown.js';

const INTRODUCTION = `This is what \`--help\` says for each command. [The command line](../api.md#the-command-line) explains logins, scripts
and exit codes. These flags go with any command:`;

export function commandsPage(program, { SETTINGS }) {
  const isSetting = (option) => option.attributeName() in SETTINGS;
  function describe(command, depth) {
    const name = [...namesOf(command), ...command.registeredArguments.map(argumentOf)].join(' ');
    const takesSettings = command.options.filter(isSetting).length === Object.keys(SETTINGS).length;
    const examples = examplesOf(command);
    return [
      `${'#'.repeat(depth)} ${namesOf(command).slice(1).join(' ')}`,
      command.commands.length === 0 && command.registeredArguments.length > 0 && code(name),
      sentences(prose(command.description()), takesSettings && 'It takes every [setting](settings.md) as a flag'),
      examples && `\`\`\`sh\n${examples}\n\`\`\``,
      flagsTable(command.options.filter((option) => !(takesSettings && isSetting(option)))),
      visible(command).map((child) => describe(child, depth + 1)),
    ];
  }
  const contents = visible(program)
    .map((command) => `[${command.name()}](#${command.name()})`)
    .join(', ');
  return page(
    'Commands',
    'the definitions of the commands',
    `${contents}.`,
    INTRODUCTION,
    flagsTable(program.options),
    visible(program).map((command) => describe(command, 2)),
  );
}

const visible = (command) =>
  command
    .createHelp()
    .visibleCommands(command)
    .filter((child) => child.name() !== 'help');

const namesOf = (command) => (command ? [...namesOf(command.parent), command.name()] : []);

function argumentOf(argument) {
  const name = argument.name() + (argument.variadic ? '...' : '');
  return argument.required ? `<${name}>` : `[${name}]`;
}

/** Commander gives added text only as part of the whole help. */
function examplesOf(command) {
  let help = '';
  const output = command.configureOutput();
  command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
  command.configureOutput(output);
  return help
    .match(/^Examples:\n((?: {2}.*\n?)+)/m)?.[1]
    .replace(/^ {2}/gm, '')
    .trim();
}

function flagsTable(options) {
  const rows = options
    .filter(({ hidden }) => !hidden)
    .map(({ flags, description, mandatory, defaultValue }) => [
      code(flags),
      sentences(
        prose(description),
        mandatory && 'Required',
        String(defaultValue ?? '') && `Default ${code(defaultValue)}`,
      ),
    ]);
  return table(['Flag', 'Meaning'], rows);
}
