// Package ddl tests what happens when users alter, restore and lock their tables.
package ddl
