import { Argument, type Command } from 'commander';

const SCRIPTS = {
  bash: `_tenantry() { mapfile -t COMPREPLY < <(tenantry __complete -- "\${COMP_WORDS[@]:1:COMP_CWORD}"); }
complete -o default -F _tenantry tenantry`,
  zsh: `_tenantry() { compadd -- \${(f)"$(tenantry __complete -- "\${(@)words[2,CURRENT]}")"} || _files; }
compdef _tenantry tenantry`,
  fish: `complete -c tenantry -a '(tenantry __complete -- (commandline -opc)[2..] (commandline -ct | string collect -a))'`,
};

export function addCompletionCommand(program: Command): void {
  program
    .command('completion')
    .description('Print the script that makes Tab complete commands and flags')
    .addArgument(new Argument('<shell>').choices(Object.keys(SCRIPTS)))
    .addHelpText('after', '\nExamples:\n  source <(tenantry completion bash)\n  tenantry completion fish | source')
    .action((shell: keyof typeof SCRIPTS) => console.log(SCRIPTS[shell]));
  program.command('__complete [words...]', { hidden: true }).action(
    (words: string[]) =>
      void process.stdout.write(
        complete(program, words)
          .map((word) => `${word}\n`)
          .join(''),
      ),
  );
}

/** The last word is the one being typed. */
function complete(program: Command, words: string[]): string[] {
  const partial = words.at(-1) ?? '';
  const named = (parent: Command, word: string): Command =>
    parent.commands.find((child) => child.name() === word || child.aliases().includes(word)) ?? parent;
  const command = words.slice(0, -1).reduce(named, program);
  const help = command.createHelp();
  const candidates = partial.startsWith('-')
    ? [...help.visibleOptions(command), ...help.visibleGlobalOptions(command)].flatMap((option) => option.long ?? [])
    : help.visibleCommands(command).map((child) => child.name());
  return candidates.filter((candidate) => candidate.startsWith(partial));
}
