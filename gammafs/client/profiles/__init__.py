"""Profiles: tables that give channels their codes or voltages."""
