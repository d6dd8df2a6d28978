ALTER TABLE `notes` ADD COLUMN `byline` text;--> statement-breakpoint
UPDATE `notes` SET `byline` = upper(`author`);--> statement-breakpoint
ALTER TABLE `notes` DROP COLUMN `author`;
