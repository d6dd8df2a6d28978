import type { Command } from 'commander';
import { verb } from '../define.js';
import { EXIT } from '../exit.js';

export function addDoctorCommand(program: Command): void {
  verb(program, 'doctor', {
    about: 'Check this machine and a running Tenantry; exits with 1 if a check fails',
    examples: ['doctor', 'doctor --url https://db.example.com:4060 --json'],
    async run(session) {
      const { examine } = await import('../doctor/examine.js');
      const findings = await session.table(examine(session), ['status', 'check', 'detail']);
      if (findings.some(({ status }) => status === 'fail')) process.exitCode = EXIT.failed;
    },
  });
}
