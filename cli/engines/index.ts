/** What the command needs of an engine on this machine. All else it asks the API. */
export { checkPrograms, probe, runShell, splitScript } from './postgres/tools.js';
